import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gridloop.protocol.messages import Broadcast, Output, Role
from gridloop.protocol.wire import decode_broadcast, encode_broadcast
from gridloop.runtime.core.membership.neighbours import Neighbours

DESIGN, OURS, THEIRS = b"12345678", 101, 102


class Table(Neighbours):
    """Takes bytes, and gives the outputs alone."""

    def receive(self, name, payload, arrival):
        if decoded := decode_broadcast(payload):
            super().receive(name, decoded, arrival)

    def fresh(self, now):
        return super().fresh(now)[0]


def table(session=OURS, other="b"):
    return Table([other], DESIGN, session, 0.1, 48.0)


def message(stamp, share=0.5, **changes):
    """From a neighbour whose clock agrees with ours, and which says so."""
    usual = Broadcast(Role.SHARING, DESIGN, THEIRS, stamp, Output(48, 5, share, 0), {OURS: 0.0})
    return encode_broadcast(replace(usual, **changes))


def test_a_message_is_used_until_max_age_and_no_longer():
    neighbours = table()
    neighbours.receive("b", message(10.0), 10.01)
    assert neighbours.fresh(10.099)["b"].share == 0.5
    assert neighbours.fresh(10.101) == {}


@pytest.mark.parametrize(
    "payload",
    [
        pytest.param(message(10.0, 0.9), id="repeated"),
        pytest.param(message(9.98, 0.9), id="out of order"),
        pytest.param(message(9.98, 0.9, session=7), id="from an earlier session"),
        pytest.param(message(10.02, 0.9, design=b"87654321"), id="another design"),
        pytest.param(message(10.02, 0.9, echoes={99: 0.0}), id="meant for our last session"),
        pytest.param(message(10.02, 0.9, echoes={OURS: math.nan}), id="bad echo"),
        pytest.param(message(99.0, 0.9), id="from the future"),
        pytest.param(message(10.02, math.nan), id="not finite"),
        pytest.param(message(10.02, 1e30), id="implausible"),
        pytest.param(message(10.02, 0.9)[:-1], id="cut short"),
        pytest.param(b"", id="empty"),
    ],
)
def test_a_bad_message_changes_nothing_and_blocks_nothing(payload):
    neighbours = table()
    neighbours.receive("b", message(10.0), 10.0)
    neighbours.receive("b", payload, 10.03)
    assert neighbours.fresh(10.03)["b"].share == 0.5
    neighbours.receive("b", message(10.04, 0.6), 10.04)
    assert neighbours.fresh(10.04)["b"].share == 0.6


def test_a_replay_after_a_silence_is_not_taken_for_fresh():
    neighbours = table()
    for arrival in (10.0, 20.0):
        neighbours.receive("b", message(10.0), arrival)
    assert neighbours.fresh(20.0) == {}


def test_a_restarted_neighbour_is_heard_though_its_clock_went_back():
    neighbours = table()
    neighbours.receive("b", message(10.0), 10.0)
    neighbours.receive("b", message(0.5, 0.7, session=3, echoes={OURS: -10.5}), 11.0)
    assert neighbours.fresh(11.0)["b"].share == 0.7


def exchange(offset, drift, delays):
    """Two nodes tick every 20 ms. Yields the true and the believed age of b's output at a."""
    a, b = table(OURS, "b"), table(THEIRS, "a")

    def clock_b(time):
        return offset + time * (1 + drift)

    under_way = []
    for tick, (to_a, to_b) in enumerate(delays):
        now = 0.02 * tick
        for entry in sorted(entry for entry in under_way if entry[0] <= now):
            under_way.remove(entry)
            arrival, sender, payload = entry
            if sender == "b":
                a.receive("b", payload, arrival)
            else:
                b.receive("a", payload, clock_b(arrival))
        if output := a.fresh(now).get("b"):
            yield now - output.share, a.ages(now)["b"]
        then = clock_b(now)
        under_way.append((now + to_a, "b", message(then, now, echoes=b.echoes(then))))
        under_way.append((now + to_b, "a", message(now, session=OURS, echoes=a.echoes(now))))


delay = st.floats(0, 0.02) | st.floats(0, 0.6) | st.just(math.inf)


@given(st.floats(-2e9, 2e9), st.floats(-5e-4, 5e-4), st.lists(st.tuples(delay, delay), min_size=30))
def test_no_clock_offset_delay_or_loss_makes_a_message_seem_younger(offset, drift, delays):
    for true_age, believed in exchange(offset, drift, delays):
        assert true_age <= believed + 1e-6 <= 0.1 + 2e-6


def test_the_bound_is_tight_on_a_quick_network_whatever_the_clocks():
    ages = list(exchange(-1e9, 1e-4, [(0.001, 0.001)] * 200))
    assert len(ages) > 190
    assert max(believed - true_age for true_age, believed in ages) < 0.002


def test_a_broker_that_delivers_steadily_but_late_gives_nothing_fresh():
    assert list(exchange(5.0, 0.0, [(0.3, 0.001)] * 100)) == []
