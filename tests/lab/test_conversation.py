"""What a command makes of each kind of answer, also from the first release's nodes."""

import json

import msgspec
import pytest
from msgspec.structs import replace

from gridloop.lab.conversation import Conversation
from gridloop.protocol.messages import Reply, identify
from gridloop.protocol.wire import decode_reply
from support.designs import TRIO, grid_from

GRID = grid_from(TRIO)
OURS = identify(GRID, "a")
THEIRS = replace(OURS, voltage=12.0)
OLD_ACTIONS = {"ping", "arm", "stop", "reset", "apply", "excite"}


def old_node(refuses=()):
    """As released: four keys in a reply, and silence for an action that it doesn't know."""

    def answer(order):
        if order.action not in OLD_ACTIONS:
            return None
        done = order.action not in refuses
        reply = {"id": order.id, "done": done, "detail": "stopped" if done else "no", "time": 9.0}
        return decode_reply(json.dumps(reply).encode())

    return answer


def node(session=100, identity=OURS, **by_action):
    """It does all that it is told, but for the keys given by action. With None it is silent."""

    def answer(order):
        keys = by_action.get(order.action, {})
        reply = Reply(order.id, True, "stopped", 9.0, session, identity)
        return None if keys is None else replace(reply, **keys)

    return answer


def play(procedure, overheard=None, **nodes):
    """The outcomes, and the actions that each generator was sent, pings aside."""
    clock, sent = [0.0], {name: [] for name in nodes}
    talk = Conversation(GRID, list(nodes), 2.0, lambda: clock[0], 0.0)
    script = procedure(talk)
    if overheard:
        talk.hear_order(overheard)
    try:
        while True:
            order = next(script)
            clock[0] += 0.01
            for name in order.targets if order else ():
                if order.action not in ("ping", *sent[name]):
                    sent[name].append(order.action)
                for reply in filter(None, (answer(order) for answer in nodes[name])):
                    talk.hear_reply(name, reply)
    except StopIteration as end:
        return end.value, sent


READ_BACK = node(stop={"evidence": "read back"})
ONLY_SENT = node(101, stop={"done": False, "evidence": "sent"})
READ_ONLY = node(102, stop={"done": False, "detail": "it is read-only"})
STRANGER = node(103, THEIRS, stop={"done": False, "evidence": "other bench"})


@pytest.mark.parametrize(
    ("nodes", "ok", "words"),
    [
        ([READ_BACK], True, "confirmed: stopped, and its output reads as off"),
        ([ONLY_SENT], False, "sent, not verified"),
        ([node()], False, "sent, not verified"),
        ([old_node()], True, "acknowledged: stopped, but not verified"),
        ([old_node({"stop"})], False, "REFUSED"),
        ([node(stop={"done": False, "pending": True})], False, "NOT CONFIRMED"),
        ([], False, "NO ANSWER"),
        ([READ_ONLY], False, "REFUSED: it is read-only"),
        ([READ_ONLY, READ_BACK], True, "Several nodes answered"),
        ([READ_BACK, ONLY_SENT], False, "sent, not verified"),
        ([STRANGER], False, "NOT STOPPED: only a node of another bench answered (12 V"),
        ([STRANGER, READ_BACK], True, "Another bench of this name was left alone"),
    ],
)
def test_a_stop_is_reported_for_what_it_proves(nodes, ok, words):
    outcome = play(Conversation.stop, a=nodes)[0]["a"]
    assert outcome.ok == ok
    assert words in str(outcome)


@pytest.mark.parametrize(
    ("nodes", "verdict"),
    [
        ([node(), node(101)], "TWO NODES"),
        ([node(), old_node()], "TWO NODES"),
        ([node(), STRANGER], "TWO BENCHES"),
        ([STRANGER], "OTHER BENCH"),
    ],
)
def test_nothing_is_armed_while_a_name_is_in_doubt(nodes, verdict):
    outcomes, sent = play(lambda talk: talk.order("arm"), a=nodes, b=[old_node()])
    assert (outcomes["a"].verdict, outcomes["b"].ok, sent) == (verdict, False, {"a": [], "b": []})


def test_an_older_node_is_not_sent_an_arm_that_a_stop_has_overtaken():
    stop = next(Conversation(GRID, ["a"], 1.0, float, 0.0).stop())
    outcomes, sent = play(lambda talk: talk.order("arm"), stop, a=[old_node()], b=[old_node()])
    assert (outcomes["a"].ok, outcomes["b"].ok, sent) == (False, True, {"a": [], "b": ["arm"]})


@pytest.mark.parametrize(
    ("answer", "ok", "words"),
    [
        (node(), True, "a stop would arrive"),
        (old_node(), True, "would not verify it"),
        (node(ping={"obstacle": "no reading"}), False, "A STOP WOULD FAIL: no reading"),
        (node(ping=None), False, "NO ANSWER"),
    ],
)
def test_a_check_stops_nothing(answer, ok, words):
    outcomes, sent = play(Conversation.check, a=[answer])
    assert (outcomes["a"].ok, words in str(outcomes["a"]), sent) == (ok, True, {"a": []})


NO = {"done": False}


@pytest.mark.parametrize(
    ("new", "old", "verdicts", "actions"),
    [
        (node(), old_node(), "confirmed confirmed", "prepare commit | apply"),
        (node(prepare=NO), old_node(), "REFUSED unchanged", "prepare | "),
        (node(), old_node({"apply"}), "unchanged REFUSED", "prepare | apply"),
        (node(commit=NO), old_node(), "REFUSED CHANGED", "prepare commit revert | apply"),
        (
            node(commit=None, revert=None),
            old_node(),
            "UNKNOWN CHANGED",
            "prepare commit revert | apply",
        ),
    ],
)
def test_apply_beside_an_older_node_says_which_design_each_runs(new, old, verdicts, actions):
    outcomes, sent = play(lambda talk: talk.apply("text"), a=[new], b=[old])
    assert " ".join(outcome.verdict for outcome in outcomes.values()) == verdicts
    assert " | ".join(" ".join(each) for each in sent.values()) == actions


def test_a_stop_holds_the_keys_that_an_older_node_needs():
    stop = json.loads(msgspec.json.encode(next(Conversation(GRID, ["a"], 1, float, 0).stop())))
    assert (type(stop["id"]), stop["action"], stop["targets"]) == (str, "stop", ["a"])
