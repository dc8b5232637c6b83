"""The state machine for orders by itself, beside a controller whose every flag the test sets."""

import math
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from gridloop.configs import GridloopError
from gridloop.configs.designs.set_points import SetPoints
from gridloop.configs.hardware.signals import Reading
from gridloop.protocol.alarms import Twin
from gridloop.protocol.messages import Excitation, Order, Reply, identify
from gridloop.protocol.wire import decode_order
from gridloop.protocol.wording import in_words
from gridloop.runtime.core.dispatch.references import Dispatch
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.core.safety.states import ENERGISED, LATCHED, State
from gridloop.runtime.orders import rules
from gridloop.runtime.orders.rules import ChangePlan, Excite, Log, Obey, Orders, Store, Vet
from support.designs import TRIO, grid_from

GRID = grid_from(TRIO)
BENCH = {name: identify(GRID, name) for name in GRID.names}
BARE = Plan(GRID, "a")
SESSION, BEGIN = 77, 100.0


def plan_of(seal):
    return Plan(GRID, "a", SimpleNamespace(seal=seal))


READING = Reading(100.0, 5.0)


class Desk:
    """Does with each effect the least that a node would, and keeps all that the machine said."""

    def __init__(self, state=State.STANDBY, plan=BARE, **options):
        self.controller = SimpleNamespace(
            plan=plan,
            state=state,
            reason="why",
            unsafe=False,
            stop_verified=False,
            switched_on=state in ENERGISED,
            reading=READING,
            rival=None,
            exciter=None,
            dispatch=Dispatch(plan, SetPoints(), None),
        )
        self.controller.safety = self.controller
        self.orders = Orders(self.controller, SESSION, BENCH["a"], BEGIN, **options)
        self.now, self.said = BEGIN, []

    def send(self, action, id="x", old=False, at=None, **keys):
        """A new command's order is given now and lasts 5 s, unless the keys say otherwise."""
        self.now = at or self.now
        if not old:
            times = {"issued": {"a": self.now}, "expires": {"a": self.now + 5}}
            keys = {"version": 2, "sessions": {"a": SESSION}, **times, **keys}
        self.orders.receive(Order(id, action, **keys), self.now)
        assert self.orders.idle == ("a" not in keys.get("targets", "a"))
        return self.advance()

    def advance(self, at=None, **flags):
        """The effects, but for the log's."""
        self.now, first = at or self.now, len(self.said)
        vars(self.controller).update(flags)
        for effect in self.orders.advance(self.now):
            self.said.append(effect)
            assert len(self.said) < 5000
            self._carry_out(effect)
        return [each for each in self.said[first:] if not isinstance(each, Log)]

    def finish(self, outcome=None):
        task = next(e for e in reversed(self.said) if isinstance(e, Vet | ChangePlan | Store))
        if isinstance(task, ChangePlan) and outcome is None:
            self.controller.plan = task.plan
        self.orders.finish(task, outcome)
        return self.advance()

    def stop(self, at):
        self.send("stop", "stop", at=at)
        self.advance(unsafe=False, stop_verified=True)

    def prepare(self, plan, id="offer"):
        self.send("prepare", id, design="text")
        return self.finish(plan)

    def commit(self, offer="offer"):
        self.send("commit", f"commit {offer}", offer=offer)
        self.finish()
        return self.finish()

    def reply(self, refusal="", id="x", **keys):
        """What it should answer now."""
        detail, seal = refusal or self.controller.state, self.controller.plan.seal
        return Reply(id, not refusal, detail, self.now, SESSION, BENCH["a"], design=seal, **keys)

    @property
    def log(self):
        return [each for each in self.said if isinstance(each, Log)]

    def _carry_out(self, effect):
        controller = self.controller
        match effect:
            case Obey("stop"):
                controller.unsafe, controller.stop_verified = True, False
                if controller.state not in LATCHED:
                    controller.state = State.STOPPED
            case Obey("arm") if controller.state not in ENERGISED:
                controller.state, controller.switched_on = State.STARTING, False
            case Obey("reset") if controller.state in LATCHED:
                controller.state = State.STANDBY
            case Excite(exciter):
                controller.exciter = exciter


def test_a_ping_is_answered_afresh_with_who_it_is_and_its_clock():
    desk = Desk(plan=plan_of("seal"), clock_rate=0.1)
    for at in (101, 102):
        assert desk.send("ping", at=at) == [
            Reply("x", True, "standby", at, SESSION, BENCH["a"], None, 0.1, design="seal")
        ]
    assert (desk.log, desk.orders.idle) == ([], True)


@pytest.mark.parametrize(
    ("flags", "obstacle"),
    [
        ({"reading": None}, rules.NO_READING),
        ({"state": State.READ_ONLY, "reading": None}, rules.READ_ONLY),
        ({"state": State.STOPPED, "unsafe": True}, rules.NOT_OFF),
    ],
)
def test_a_ping_tells_why_a_stop_would_fail(flags, obstacle):
    desk = Desk()
    desk.advance(**flags)
    assert desk.send("ping") == [desk.reply(obstacle=obstacle)]


@pytest.mark.parametrize("action", ["ping", "stop", "arm"])
def test_an_order_for_others_is_ignored(action):
    assert Desk().send(action, targets=("b", "c")) == []
    assert Desk().send(action, targets=()) == []
    assert Desk().send(action, targets=("b", "a")) != []


@pytest.mark.parametrize("action", ["stop", "arm", "reset", "excite", "apply", "prepare"])
def test_a_read_only_node_refuses(action):
    desk = Desk(State.READ_ONLY)
    assert desk.send(action) == [desk.reply(rules.READ_ONLY)]
    assert desk.log == [Log(action, rules.READ_ONLY)]


def test_a_stop_acts_at_once_and_is_confirmed_only_by_a_reading():
    desk = Desk(State.RUNNING)
    assert desk.send("stop") == [Obey("stop"), desk.reply(rules.NOT_OFF, pending=True)]
    assert (desk.advance(101), desk.orders.idle) == ([], False)
    assert desk.advance(unsafe=False, stop_verified=True) == [desk.reply(evidence="read back")]
    assert (desk.advance(), desk.orders.idle, desk.log) == ([], True, [Log("stop", "")])


def test_a_stop_that_cannot_be_read_back_is_not_confirmed_even_to_an_older_command():
    desk = Desk(State.RUNNING)
    assert desk.send("stop", old=True) == [Obey("stop")]
    assert desk.advance(unsafe=False) == [desk.reply(rules.NOT_VERIFIED, evidence="sent")]
    assert desk.log == [Log("stop", rules.NOT_VERIFIED)]


@pytest.mark.parametrize(("timeout", "patience"), [(2.0, 2.5), (4.0, 4.0)])
def test_a_stop_that_the_device_does_not_take_is_reported_in_time(timeout, patience):
    grid = grid_from(TRIO.replace('name = "a"', f'name = "a"\nlimits.device_timeout = {timeout}'))
    desk = Desk(State.RUNNING, Plan(grid, "a"))
    desk.send("stop", old=True)
    desk.send("stop", "later", old=True, at=101)
    assert desk.send("stop", old=True, at=BEGIN + patience) == [Obey("stop")]
    assert desk.advance(desk.now + 0.01) == [desk.reply(rules.NOT_OFF, pending=True)]
    assert [each.id for each in desk.advance(unsafe=False)] == ["later"]


def test_an_overdue_stop_is_answered_behind_one_that_is_not():
    desk = Desk(State.RUNNING)
    desk.send("stop", "late", old=True, at=102)
    desk.send("stop", "early", old=True, at=100)
    assert [each.id for each in desk.advance(103)] == ["early"]


def test_every_stop_acts_whatever_its_id_or_times():
    desk = Desk(State.STOPPED)
    desk.send("reset", "x")
    stale = {"expires": {"a": 0.0}, "sessions": {"a": 1}}
    for id in ["x", "x", *map(str, range(40))]:
        assert desk.send("stop", id, **stale)[0] == Obey("stop")
    answered = [each.id for each in desk.advance(unsafe=False)]
    assert answered == list(map(str, range(40 - rules.BACKLOG, 40)))


@pytest.mark.parametrize("id", ['"id": 7,', "", '"id": null,', f'"id": "{"x" * 99}",'])
def test_a_stop_is_understood_with_any_id_or_none(id):
    order = decode_order(f'{{{id} "action": "stop", "targets": ["b"], "expires": 1}}'.encode())
    assert (order.action, order.targets, len(order.id) <= 64) == ("stop", ("b",), True)
    assert decode_order(f'{{{id} "action": "arm"}}'.encode()) is None


@pytest.mark.parametrize(
    ("bench", "ours"),
    [
        (BENCH, True),
        ({"a": BENCH["a"], "b": BENCH["c"]}, True),
        ({"b": BENCH["b"], "c": BENCH["a"], "d": BENCH["a"]}, True),
        (BENCH | {"a": replace(BENCH["a"], voltage=12.0)}, False),
        (BENCH | {"a": BENCH["b"]}, False),
        ({"b": BENCH["c"]}, False),
        ({"d": BENCH["a"]}, False),
    ],
)
def test_a_stop_for_another_bench_is_left_alone(bench, ours):
    desk = Desk(State.RUNNING)
    effects = desk.send("stop", bench=bench, at=101)
    if ours:
        assert effects[0] == Obey("stop")
    else:
        assert effects == [desk.reply(rules.OTHER_BENCH, evidence="other bench")]
        assert desk.log == [Log("stop", rules.OTHER_BENCH)]
        assert desk.send("arm", issued={"a": BEGIN})[-1].done


def test_an_arm_is_confirmed_once_the_device_has_switched_on_and_acts_once():
    desk = Desk()
    assert desk.send("arm") == [Obey("arm", 105)]
    assert desk.send("arm") == [desk.reply(rules.SWITCHING_ON, pending=True)]
    assert desk.send("arm", old=True) == []
    confirmed = desk.advance(105, switched_on=True)
    assert confirmed == [desk.reply()]
    desk.advance(state=State.STANDBY)
    assert (desk.send("arm", at=106), desk.log) == (confirmed, [Log("arm", "")])


def test_an_arm_that_never_expires_does_not_wait_for_a_reading():
    desk = Desk()
    desk.controller.reading = None
    assert desk.send("arm", expires={"a": math.inf}) == [Obey("arm", math.inf)]


def test_an_arm_for_a_running_node_is_confirmed_at_once():
    desk = Desk(State.RUNNING)
    assert desk.send("arm") == [Obey("arm", 105), desk.reply()]


def test_an_arm_that_has_not_switched_on_in_time_or_is_stopped_is_not_confirmed():
    desk = Desk()
    desk.send("arm")
    assert desk.advance(105) == []
    assert desk.advance(105.01) == [desk.reply(rules.SWITCHING_ON)]
    desk.send("arm", "y")
    assert desk.send("stop", old=True) == [Obey("stop"), desk.reply("it is stopped (why)", "y")]


def test_an_arm_is_refused_when_tripped_or_when_another_node_commands():
    desk = Desk(State.TRIPPED)
    assert desk.send("arm") == [desk.reply("it is tripped (why). Reset it first")]
    desk.advance(state=State.STANDBY, rival=Twin(True))
    assert desk.send("arm", "y") == [desk.reply(in_words(Twin(True)), "y")]
    assert desk.log[-1] == Log("arm", in_words(Twin(True)))


WAITS = [
    ("arm", {"reading": None}, rules.NO_READING),
    ("arm", {"unsafe": True}, rules.NOT_OFF),
    ("reset", {"unsafe": True}, rules.NOT_OFF),
]


@pytest.fixture(params=WAITS, ids=str)
def waiting(request):
    action, flags, why = request.param
    desk = Desk(State.STOPPED)
    desk.advance(**flags)
    return desk, action, why


def test_an_order_waits_for_its_device(waiting):
    desk, action, why = waiting
    assert desk.send(action) == []
    assert desk.send(action, at=102.5) == [desk.reply(why, pending=True)]
    until = 105 if action == "arm" else math.inf
    assert desk.advance(unsafe=False, reading=READING)[0] == Obey(action, until)


@pytest.mark.parametrize(("expires", "end"), [(101, 101), (105, 102.5)])
def test_it_gives_up_with_the_cause(waiting, expires, end):
    desk, action, why = waiting
    desk.send(action, expires={"a": expires})
    assert desk.advance(end) == []
    assert desk.advance(end + 0.01) == [desk.reply(why)]
    assert desk.advance(unsafe=False, reading=READING) == []


def test_it_does_not_act_if_the_device_returns_too_late(waiting):
    desk, action, _ = waiting
    desk.send(action, expires={"a": 101})
    assert desk.advance(101.01, unsafe=False, reading=READING) == [desk.reply(rules.EXPIRED)]


@pytest.mark.parametrize("at", [BEGIN, 101], ids=["in the same instant", "later"])
def test_a_stop_overtakes_it_for_good(waiting, at):
    desk, action, _ = waiting
    desk.send(action)
    refusal = desk.send("stop", "s", old=True, at=at)[1]
    assert refusal == desk.reply(rules.OVERTAKEN)
    desk.advance(unsafe=False, reading=READING)
    assert desk.send(action, at=102) == [refusal]


@pytest.mark.parametrize("action", ["arm", "reset", "excite"])
@pytest.mark.parametrize("cause", ["stop", "second stop", "trip", "restart"])
def test_an_order_given_before_a_stop_is_refused_however_late_it_comes(action, cause):
    desk = Desk(State.STOPPED if cause in ("restart", "second stop") else State.RUNNING)
    if cause == "trip":
        desk.controller.state = State.TRIPPED
        assert not desk.orders.idle
        desk.advance(101)
    elif cause != "restart":
        desk.stop(at=101)
    stopped = desk.now
    desk.advance(102)
    desk.send("reset", "later", issued={"a": stopped})
    assert desk.controller.state is State.STANDBY
    for id, issued in (("x", {"a": stopped - 0.001}), ("y", {})):
        assert desk.send(action, id, issued=issued) == [desk.reply(rules.OVERTAKEN, id)]
    assert isinstance(desk.send(action, "z", issued={"a": stopped})[0], Obey | Excite)


def test_a_node_that_starts_free_takes_an_order_from_before_its_start():
    assert Desk().send("arm", issued={"a": 0.0}) == [Obey("arm", 105)]


@pytest.mark.parametrize("action", ["arm", "reset", "excite", "prepare", "commit", "apply"])
def test_an_order_that_has_expired_or_is_for_another_run_does_nothing(action):
    desk = Desk()
    assert desk.send(action, expires={"a": 99.99}) == [desk.reply(rules.EXPIRED)]
    assert desk.send(action, "y", sessions={"a": 1}) == [desk.reply(rules.RESTARTED, "y")]
    assert desk.send(action, "z", expires={"a": BEGIN}) != [desk.reply(rules.EXPIRED, "z")]
    lapsed = Desk().send(action, old=True) == [desk.reply(rules.EXPIRED)]
    assert lapsed == (action in ("arm", "reset"))


def old_reset(desk, id, at):
    return desk.send("reset", id, old=True, at=at, expires={"a": at + 5})[-1].detail


def test_an_older_commands_order_is_dated_by_its_first_ping():
    desk = Desk()
    desk.send("ping", "early", old=True)
    desk.stop(at=101)
    desk.send("ping", "early", old=True, at=102)
    desk.send("ping", "late", old=True)
    desk.send("ping", "new")
    assert desk.send("excite", "e", old=True) == [Excite(None), desk.reply(id="e")]
    assert [old_reset(desk, id, 103) for id in "123"] == ["standby", rules.OVERTAKEN, "standby"]


@pytest.mark.parametrize(("after", "detail"), [(0, rules.OVERTAKEN), (0.01, "standby")])
def test_a_ping_of_long_ago_dates_no_order(after, detail):
    desk = Desk()
    desk.send("ping", old=True)
    desk.stop(at=101)
    assert old_reset(desk, "r", BEGIN + rules.PING_LIFE + after) == detail


def test_orders_act_in_turn_and_too_many_are_refused_for_good():
    desk = Desk(State.TRIPPED)
    desk.advance(unsafe=True)
    for number in range(rules.BACKLOG - 1):
        assert desk.send("reset", str(number)) == []
    assert desk.send("arm", "arm") == []
    assert desk.send("arm") == [desk.reply(rules.TOO_MANY)]
    assert desk.send("ping")[0].done
    effects = desk.advance(unsafe=False)
    assert [each.id for each in effects[1::2]] == list(map(str, range(rules.BACKLOG - 1)))
    assert effects[-1] == Obey("arm", 105)
    assert desk.send("arm")[0].detail == rules.TOO_MANY


def test_only_so_many_answers_are_kept():
    desk = Desk()
    for number in range(rules.REMEMBERED + 1):
        desk.send("reset", str(number))
    assert [len(desk.send("reset", id)) for id in "10"] == [1, 2]


SIGNAL = Excitation(0.5, 10.0, 1, {"a": 101.0, "b": 0.0})


def test_an_excitation_needs_a_running_node_without_a_design():
    desk = Desk(State.RUNNING, plan_of("seal"))
    assert desk.send("excite", excitation=SIGNAL) == [desk.reply(rules.HAS_DESIGN)]
    desk = Desk(State.LIMITED)
    refusal = desk.reply("it is limited, and must be running")
    assert desk.send("excite", excitation=SIGNAL) == [refusal]
    assert "too late" in Desk(State.RUNNING).send("excite", excitation=SIGNAL, at=102)[0].detail


def test_a_second_collect_neither_replaces_nor_ends_the_first():
    desk = Desk(State.RUNNING)
    excite, reply = desk.send("excite", "first", excitation=SIGNAL)
    assert (excite.exciter.start, excite.exciter.end, reply.done) == (101, 111, True)
    later = replace(SIGNAL, start={"a": 112.0})
    assert desk.send("excite", excitation=later, at=110.9) == [desk.reply(rules.EXCITED)]
    assert desk.send("excite", "end x", offer="x") == [desk.reply(id="end x")]
    assert desk.send("excite", excitation=later)[0].detail == rules.EXCITED
    assert desk.send("excite", "third", excitation=later, at=111)[0].exciter.start == 112
    assert desk.send("excite", "end", offer="third") == [Excite(None), desk.reply(id="end")]


def test_an_end_that_names_no_excitation_ends_any():
    desk = Desk(State.RUNNING)
    desk.send("excite", "first", excitation=SIGNAL)
    assert desk.send("excite", "end")[0] == Excite(None)


def test_a_second_stop_overtakes_what_was_given_at_its_own_instant():
    desk = Desk(State.RUNNING)
    desk.send("stop", "first", old=True)
    assert desk.send("reset") == []
    desk.send("stop", "second", old=True)
    assert Log("reset", rules.OVERTAKEN) in desk.log


def test_only_so_many_pings_are_kept():
    desk = Desk()
    for number in range(rules.BACKLOG + 1):
        desk.send("ping", str(number), old=True)
    desk.stop(at=101)
    details = [old_reset(desk, f"r{number}", 102) for number in range(rules.BACKLOG + 1)]
    assert details == [rules.OVERTAKEN] * rules.BACKLOG + ["standby"]


def test_an_excitation_that_arrives_after_its_end_does_not_begin():
    desk = Desk(State.RUNNING)
    desk.send("excite", "end", offer="x")
    assert desk.send("excite", excitation=SIGNAL) == [desk.reply(rules.WITHDRAWN)]


OLD, NEW, THIRD = plan_of("old"), plan_of("new"), plan_of("third")


def test_a_design_changes_nothing_until_its_commit_and_can_be_taken_back():
    desk = Desk(State.RUNNING, OLD)
    assert desk.send("prepare", design="text") == [Vet("text", OLD)]
    assert desk.send("prepare") == [desk.reply(rules.VETTING, pending=True)]
    assert desk.finish(NEW) == [desk.reply()]
    for action, plan in (("commit", NEW), ("revert", OLD)):
        assert desk.send(action, action, offer="x") == [ChangePlan(plan)]
        assert desk.send(action, action) == [desk.reply(rules.STORING, action, pending=True)]
        assert desk.finish() == [Store(plan.design)]
        assert desk.send(action, action) == [desk.reply(rules.STORING, action, pending=True)]
        assert desk.advance(desk.now + 60) == []
        assert desk.finish() == [desk.reply(id=action)]
    assert desk.send("commit", "again", offer="x") == [desk.reply(rules.NOT_PREPARED, "again")]


def test_an_older_command_applies_in_one_order():
    desk = Desk(State.RUNNING, OLD)
    assert desk.send("apply", old=True) == [Vet("", OLD)]
    assert [desk.finish(NEW), desk.finish()] == [[ChangePlan(NEW)], [Store(NEW.design)]]
    assert desk.finish() == [desk.reply()]


def test_the_design_that_it_runs_already_changes_nothing():
    desk = Desk(State.RUNNING, OLD)
    desk.prepare(OLD)
    for action in ("commit", "revert"):
        assert desk.send(action, action, offer="offer") == [desk.reply(id=action)]


def test_a_design_that_is_refused_or_checked_too_late_cannot_be_committed():
    desk = Desk(State.RUNNING, OLD)
    assert desk.prepare(GridloopError("no")) == [desk.reply("no", "offer")]
    [slow] = desk.send("prepare", "slow")
    assert desk.advance(105.01) == [desk.reply(rules.EXPIRED, "slow")]
    desk.send("prepare", "next")
    desk.orders.finish(slow, NEW)
    assert desk.advance() == []
    desk.finish(THIRD)
    for offer in ("offer", "slow"):
        assert desk.send("commit", f"c{offer}", offer=offer)[0].detail == rules.NOT_PREPARED


def test_a_commit_that_fails_leaves_the_old_design():
    desk = Desk(State.RUNNING, OLD)
    desk.prepare(NEW)
    desk.send("commit", offer="offer")
    assert desk.finish(GridloopError("bad law")) == [desk.reply("bad law")]
    desk.send("commit", "y", offer="offer")
    desk.finish()
    assert desk.finish(GridloopError("disk full")) == [ChangePlan(OLD)]
    assert desk.send("commit", "y") == [desk.reply(rules.STORING, "y", pending=True)]
    assert (desk.finish(), desk.controller.plan) == ([desk.reply("disk full", "y")], OLD)
    assert desk.send("revert", "z", offer="offer") == [desk.reply(id="z")]


def test_of_two_designs_at_once_one_goes_in_and_the_other_cannot_undo_it():
    desk = Desk(State.RUNNING, OLD)
    desk.prepare(NEW, "one")
    desk.prepare(THIRD, "other")
    assert desk.commit("one")[0].design == "new"
    assert desk.send("commit", offer="other") == [desk.reply(rules.NOT_PREPARED)]
    assert desk.send("revert", "y", offer="other") == [desk.reply(id="y")]


def test_only_so_many_designs_are_kept():
    desk = Desk(State.RUNNING, OLD)
    for number in range(rules.OFFERS + 1):
        desk.prepare(NEW, str(number))
    assert desk.send("commit", offer="0") == [desk.reply(rules.NOT_PREPARED)]
    assert desk.commit("1")[0].done


def test_a_prepare_that_arrives_after_its_revert_does_nothing():
    desk = Desk(State.RUNNING, OLD)
    assert desk.send("revert", "r", offer="x") == [desk.reply(id="r")]
    assert desk.send("prepare") == [desk.reply(rules.WITHDRAWN)]


def test_a_stop_does_not_wait_for_a_design_nor_cancel_it():
    desk = Desk(State.RUNNING, OLD)
    desk.send("prepare")
    assert desk.send("stop", "s", old=True, at=101) == [Obey("stop")]
    assert desk.advance(unsafe=False, stop_verified=True)[0].evidence == "read back"
    assert desk.finish(NEW) == [desk.reply()]


def test_of_two_orders_to_set_one_value_the_later_given_stands():
    desk, checked = Desk(State.RUNNING, OLD), []
    desk.controller.dispatch = SimpleNamespace(check=lambda *both: checked.append(both))
    assert desk.send("set", voltage=49.0) == [SetPoints(49.0), desk.reply()]
    assert checked == [(SetPoints(49.0), OLD)]
    early = {"issued": {"a": 99.0}, "weights": {"a": 2.0, "b": 3.0}}
    assert desk.send("set", "1", voltage=47.0, **early) == [desk.reply(rules.SUPERSEDED, "1")]
    assert desk.send("set", "2", **early)[0] == SetPoints(weight=2.0)
    assert desk.send("set", "5", voltage=47.0, issued={"a": 99.5})[0].detail == rules.SUPERSEDED
    assert desk.send("set", "3", voltage=47.0)[0] == SetPoints(47.0)
    assert desk.send("set", "4", weights={"b": 3.0}) == [desk.reply(rules.NOTHING_TO_SET, "4")]


@pytest.mark.parametrize("vetted", [NEW, None])
def test_a_design_that_cannot_keep_the_set_points_is_refused(vetted):
    def check(points, plan):
        raise GridloopError(f"{points} is too much for {plan.seal}")

    desk = Desk(State.RUNNING, OLD)
    desk.controller.dispatch = SimpleNamespace(check=check, set_points="50 V")
    (reply,) = desk.prepare(vetted)
    assert reply.detail.endswith(f"under that design, 50 V is too much for {(vetted or OLD).seal}")


def test_a_lease_that_is_not_renewed_stops_the_converter_and_overtakes_earlier_arms():
    desk = Desk()
    desk.send("arm", lease=3.0)
    assert desk.advance(switched_on=True) == [desk.reply(leased=True)]
    desk.send("ping", at=102, lease=3.0, bench=BENCH)
    desk.send("ping", at=104)
    desk.send("ping", at=104, lease=3.0, bench={"a": replace(BENCH["a"], voltage=1.0)})
    assert (desk.advance(at=105), desk.orders.idle) == ([], False)
    assert desk.advance(at=105.1) == [Obey("stop", reason=rules.LEASE_OVER)]
    assert desk.orders.idle
    desk.advance(unsafe=False)
    assert desk.send("arm", "y", issued={"a": 105.0}) == [desk.reply(rules.OVERTAKEN, "y")]


def test_a_lease_leaves_alone_what_waits_in_standby_or_was_armed_without_one():
    desk = Desk(clock_rate=0.1)
    desk.send("ping", lease=10.0)
    assert (desk.advance(at=101.1), desk.orders.idle) == ([], True)
    assert desk.send("arm", issued={"a": 101.0})[0].detail == rules.OVERTAKEN
    desk.send("ping", at=102, lease=10.0)
    desk.send("arm", "y")
    desk.advance(switched_on=True)
    assert desk.advance(at=1e6) == []
