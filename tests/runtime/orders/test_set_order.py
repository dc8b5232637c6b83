"""The order `set`: the node's rules for it, its memory of it, and the command on a real bench."""

import math

import pytest
from msgspec.structs import replace

from gridloop.configs import GridloopError
from gridloop.configs.designs.set_points import SetPoints
from gridloop.configs.microgrid.components import Battery
from gridloop.lab import dispatch
from gridloop.protocol.messages import Order, Reply, identify
from gridloop.runtime.core.controller import Controller
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.host.state_store import StateStore
from gridloop.runtime.node.saved_state import SavedState
from gridloop.runtime.orders.rules import EXPIRED, NOTHING_TO_SET, SUPERSEDED, Orders, Vet
from support.bench import Bench, gridloop, until
from support.designs import TRIO, design_from, each_generator


def plan_of(**changes):
    design = replace(design_from(TRIO), **changes)
    return Plan(design.grid, "a", design)


class Desk:
    def __init__(self, plan):
        self.controller, self.count = Controller(plan), 0
        self.orders = Orders(self.controller, 77, identify(plan.grid, "a"), 0.0)

    def send(self, action="set", issued=1.0, expires=9.0, offer=None, **keys):
        """The refusal, or an empty text."""
        self.count += 1
        times = {"issued": {"a": issued}, "expires": {"a": expires} if expires else {}}
        self.orders.receive(Order(str(self.count), action, version=2, **times, **keys), 5.0)
        for effect in self.orders.advance(5.0):
            if isinstance(effect, SetPoints):
                self.controller.dispatch.set(effect)
            elif isinstance(effect, Vet):
                self.orders.finish(effect, offer)
            elif isinstance(effect, Reply):
                return "" if effect.done else effect.detail
        raise AssertionError("no answer")


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"voltage": 49.0, "weights": {"a": 5.01}}, "Give 0.2 to 5"),
        ({"weights": {"a": 0.19}}, "Give 0.2 to 5"),
        ({"weights": {"a": 0.0}}, "Give 0.2 to 5"),
        ({"weights": {"a": math.nan}}, "Give 0.2 to 5"),
        ({"voltage": 50.41, "weights": {"a": 2.0}}, "Give 45.6 to 50.4 V"),
        ({"voltage": 0.0}, "Give 45.6 to 50.4 V"),
        ({"voltage": math.nan}, "Give 45.6 to 50.4 V"),
        ({"weights": {"b": 2.0}}, NOTHING_TO_SET),
        ({"voltage": 49.0, "expires": 4.0}, EXPIRED),
        ({"voltage": 49.0, "expires": None}, EXPIRED),
    ],
)
def test_a_node_refuses_the_whole_order_if_any_of_it_is_wrong(keys, refusal):
    desk = Desk(plan_of())
    assert refusal in desk.send(**keys)
    assert desk.controller.dispatch.set_points == SetPoints()


def test_an_order_that_was_held_up_does_not_undo_a_later_one():
    desk = Desk(plan_of())
    assert desk.send(issued=2.0, voltage=50.4) == ""
    assert desk.send(issued=1.0, voltage=47.0) == SUPERSEDED
    assert desk.send(issued=1.0, weights={"a": 0.2}) == ""
    assert desk.send(issued=2.0, voltage=45.6) == ""
    assert desk.controller.dispatch.set_points == SetPoints(45.6, 0.2)


def test_a_node_without_a_design_takes_none():
    assert "runs no design" in Desk(Plan(design_from(TRIO).grid, "a")).send(voltage=48.0)


def test_a_design_that_is_not_verified_for_the_present_weight_is_refused():
    desk, plain = Desk(plan_of()), plan_of(notes=())
    desk.send(weights={"a": 2.0})
    assert "first change its set-points" in desk.send("prepare", design="text", offer=plain)
    desk.send(weights={"a": 1.0})
    assert desk.send("prepare", design="text", offer=plain) == ""


def test_set_points_last_as_long_as_the_design_file_and_the_count_as_its_starting_charge(tmp_path):
    def store(seal, charge):
        grid = each_generator(design_from(TRIO).grid, lambda _: {"battery": Battery(1.0, charge)})
        return StateStore(tmp_path, plan_of(seal=seal, grid=grid))

    kept = SavedState(set_points=SetPoints(49.0, 2.0), charge=0.4321)
    first = store("01", 0.9)
    first.save(kept)
    first.close()
    for seal, charge, expected in (
        ("01", 0.9, kept),
        ("02", 0.9, SavedState(charge=0.4321)),
        ("01", 0.8, replace(kept, charge=None)),
    ):
        again = store(seal, charge)
        assert again.load() == expected
        again.close()


def test_the_command_and_the_function_change_a_running_bench(tmp_path):
    def shares(weights):
        pairs = zip(bench.grid.generators, weights, strict=True)
        return [bench.measure(dg.name)[1] / dg.rated_current / weight for dg, weight in pairs]

    with Bench(tmp_path, TRIO) as bench:
        nodes, design = bench.start_all(), bench.design_file
        refused = gridloop("set", design, "--dg", "b", "--weight", 6)
        assert (refused.returncode, "Give 0.2 to 5" in refused.stderr) == (1, True)
        assert gridloop("set", design, "--dg", "b").returncode == 2

        result = gridloop(
            "set", design, "--voltage", 49, "--dg", "b", "--weight", 2, "--timeout", 20
        )
        assert (result.returncode, result.stdout.count("confirmed")) == (0, 3), result.stderr
        dispatch(design, weights={"c": 0.5}, timeout=20)
        until(lambda: max(shares([1, 2, 0.5])) - min(shares([1, 2, 0.5])) < 0.01, "the weights")
        until(lambda: abs(sum(bench.measure(name)[0] for name in "abc") / 3 - 49) < 0.02, "49 V")
        assert "mean voltage set to 49 V, weight 2.00" in gridloop("status", design).stdout

        nodes["b"].terminate()
        nodes["b"].wait()
        with pytest.raises(GridloopError, match="b: NO ANSWER"):
            dispatch(design, voltage=48.5, timeout=3)
        bench.node("b")
        assert bench.statuses["b"].set_points == SetPoints(49.0, 2.0)
        status = gridloop("status", design, "--wait", 20)
        assert (status.returncode, "different mean voltages" in status.stdout) == (1, True)
