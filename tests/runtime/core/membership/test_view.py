"""Three real memberships that pass their messages by hand. `a` is linked to `b` and to `c`."""

import pytest

from gridloop.protocol.alarms import Unheard
from gridloop.protocol.messages import Broadcast, Cues, Output, Role
from gridloop.runtime.core.membership.view import Membership
from gridloop.runtime.core.safety.states import State
from gridloop.runtime.core.values import NO_LOSSES, Knowledge
from support.round_numbers import PERIOD, round_plan

PATIENCE = 25  # ticks


class Trio:
    def __init__(self, heals=True):
        plans = {name: round_plan()._replace(name=name) for name in "abc"}
        self.nodes = {n: Membership(plan, ord(n), heals) for n, plan in plans.items()}
        self.now, self.views, self.design = 0.0, {}, plans["a"].fingerprint
        self.run(2 * PATIENCE)

    def run(self, ticks, silent="", late="", foreign="", goodbye=""):
        for _ in range(ticks):
            self.now += PERIOD
            for name, node in self.nodes.items():
                self.views[name] = node.view(self.now, State.RUNNING)
            for name in sorted(self.nodes.keys() - set(silent)):
                cues = Cues(outages=self.views[name].losses.reports, goodbye=name in goodbye)
                echoes = self.nodes[name].neighbours.echoes(self.now)
                design, stamp = (
                    b"x" * 8 if name in foreign else self.design,
                    self.now - (name in late),
                )
                message = Broadcast(
                    Role.SHARING, design, ord(name), stamp, Output(1, 1, 1, 1), echoes, cues
                )
                for other in self.nodes.keys() - set(silent):
                    self.nodes[other].neighbours.receive(name, message, self.now)
        return self.views


def test_a_silent_hub_is_linked_round_reported_and_taken_back():
    trio = Trio()
    assert (list(trio.views["a"].outputs), trio.views["b"].losses) == (["b", "c"], NO_LOSSES)
    assert list(trio.run(PATIENCE, silent="a")["b"].links) == ["a"]
    view = trio.run(9, silent="a")["b"]
    assert (list(view.outputs), view.losses.knowledge) == (["c"], Knowledge.CHANGING)
    assert view.links["c"].share == pytest.approx(1 * 3 / (1 + 3))
    views = trio.run(3 * PATIENCE, silent="a")
    assert (views["b"].losses.silent, views["b"].losses.knowledge) == ({"a"}, Knowledge.SETTLED)
    assert (trio.nodes["b"].lost, trio.nodes["b"].bypassed) == (("a",), ("a",))
    assert (views["a"].losses.knowledge, trio.nodes["b"].alarms) == (Knowledge.ALONE, ())
    assert trio.nodes["a"].alarms == (Unheard(("b", "c"), "silent", 0.25),)
    views = trio.run(4 * PATIENCE)
    assert [(view.losses, trio.nodes[n].alarms) for n, view in views.items()] == [
        (NO_LOSSES, ())
    ] * 3
    assert list(trio.nodes["b"].ages(trio.now)) == ["a"]


def test_a_goodbye_tells_a_shut_down_from_a_silence():
    trio = Trio()
    trio.run(1, goodbye="c")
    losses = trio.run(3 * PATIENCE, silent="c")["b"].losses
    assert (losses.silent, losses.shut_down) == (set(), {"c"})


def test_after_an_outage_no_report_is_not_yet_no_loss():
    trio = Trio()
    trio.run(PATIENCE - 2, silent="abc")
    assert trio.run(2 * PATIENCE)["b"].losses.knowledge is Knowledge.ALL_BACK
    assert trio.run(9)["b"].losses is NO_LOSSES


@pytest.mark.parametrize(("fault", "cause"), [("late", "late"), ("foreign", "other design")])
def test_one_neighbour_whose_messages_are_of_no_use_is_an_alarm(fault, cause):
    trio = Trio()
    trio.run(2 * PATIENCE, **{fault: "c"})
    assert trio.nodes["a"].alarms == ()
    trio.run(9, **{fault: "c"})
    assert trio.nodes["a"].alarms == (Unheard(("c",), cause, 0.25),)


def test_a_law_that_cannot_heal_keeps_its_links_and_names_nobody():
    view = Trio(heals=False).run(4 * PATIENCE, silent="c")["a"]
    assert (list(view.links), view.losses.silent, len(view.losses.reports)) == (
        ["b", "c"],
        set(),
        1,
    )
