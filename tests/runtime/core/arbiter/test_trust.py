"""What the law sees of a neighbour, on round numbers.

`a` needs 20 V to drive its rating, and `b` 37.95 V. Their link may part upwards by 0.55 of
a's 20 V, and 0.15 more as a probe. A `gap` here is between the voltages at no load.
"""

import pytest

from gridloop.configs.designs.design_file import Sharing
from gridloop.protocol.alarms import Island
from gridloop.protocol.messages import Cues, Output, Role, with_vector
from gridloop.runtime.core.arbiter.trust import Trust
from gridloop.runtime.core.values import View
from support.round_numbers import GRID, PERIOD, round_plan

PLAIN = GRID.replace('"converter"', '"node"').replace("resistance = 10.0", "resistance = 1.0")


class Pair:
    def __init__(self, designed=True):
        self.plan = round_plan(
            PLAIN, gain={}, links=(("a", "b"),), sharing=Sharing((1.0,), (0.1,), 0.01)
        )
        self.trust, self.now = Trust(self.plan, designed), 0.0

    def see(self, gap=0.0, own=0.5, theirs=0.5, theta=0.0, ticks=1, relay=False, heard=True):
        """The neighbour's output as the law sees it after so many ticks."""
        other = with_vector(Output(100.0, 20 * theirs, theirs, theta), (7.0,))
        roles = {"b": Role.RELAY} if relay else {}
        cues = {"b": Cues(relayed=(100.0, theirs))}
        view = View({"b": other} if heard else {}, self.plan.links, cues, roles=roles)
        for _ in range(ticks):
            self.now += PERIOD
            seen = self.trust.outputs(
                self.now,
                Output(100 + gap - 5 * own + 10 * theirs - 2.5, 10 * own, own, 0.0),
                view,
                1.0,
            )
        return seen.get("b")

    def parts_to(self, own, theirs, gap=0.0, **options):
        """The gap at which a law that integrates what it sees comes to rest, on an open line."""
        for _ in range(200):
            gap += 3 * (self.see(gap, own, theirs, **options).share - own)
        return gap


@pytest.fixture
def pair():
    pair = Pair()
    pair.see(ticks=5)
    return pair


@pytest.mark.parametrize("relay", [False, True])
@pytest.mark.parametrize(
    ("own", "theirs", "gap"), [(0.4, 0.6, 11 + 3), (0.6, 0.4, -0.55 * 37.95 - 3)]
)
def test_an_open_line_is_parted_only_so_far_and_then_named(pair, own, theirs, gap, relay):
    assert pair.parts_to(own, theirs, relay=relay) == pytest.approx(gap, abs=0.05)
    assert pair.trust.alarm == Island(("b",))
    assert pair.see(gap, own, theirs, relay=relay).vector == (7.0,)
    pair.see(2.0, ticks=20, relay=relay)
    assert pair.trust.alarm is None


def test_an_island_is_named_after_two_waits_and_not_for_a_small_difference(pair):
    pair.see(0.0, 0.4, 0.6, ticks=9)
    pair.see(20.0, 0.4, 0.6, ticks=21)
    assert pair.trust.alarm is None
    pair.see(20.0, 0.4, 0.6, ticks=3)
    assert pair.trust.alarm
    pair.see(20.0, 0.4, 0.415, ticks=50)
    assert pair.trust.alarm is None


def test_a_gap_that_others_have_opened_is_pulled_back_by_half_the_difference(pair):
    pair.see(0.0, 0.4, 0.6, ticks=9)
    assert pair.see(40.0, 0.4, 0.6, ticks=9).share == pytest.approx(0.3)


def test_the_gap_counts_from_where_the_shares_were_last_equal(pair):
    pair.see(5.0, ticks=60)
    assert pair.parts_to(0.4, 0.6, 5.0) == pytest.approx(19, abs=0.2)


def test_currents_that_move_together_take_the_gap_with_them(pair):
    for step in range(1, 9):
        pair.see(5.0 * step, 0.5 + 0.04 * step, 0.51 + 0.04 * step, ticks=9)
    assert pair.see(35.0, 0.7, 0.9).share == 0.9


def test_currents_that_both_answer_earn_up_to_what_the_line_allows(pair):
    gap = pair.parts_to(0.1, 0.9)
    for own, theirs in (0.2, 0.9), (0.25, 0.95), (0.2, 1.0):
        assert pair.parts_to(own, theirs, gap) == pytest.approx(14, abs=0.05)
    gap = pair.parts_to(0.25, 0.99, gap)
    assert gap == pytest.approx(14 + 5, abs=0.05)
    assert pair.parts_to(0.45, 0.55, pair.parts_to(0.4, 0.6, gap)) == pytest.approx(35, abs=0.05)


def test_the_way_back_to_the_designed_gap_is_always_open(pair):
    pair.see(-30.0, ticks=80)
    assert pair.parts_to(0.4, 0.6, -30.0) == pytest.approx(14 - 0.6, abs=0.05)


def test_a_restart_renews_the_gap_only_within_what_the_line_and_the_meters_allow(pair):
    gap = 0.0
    for _ in range(6):
        pair.trust.restart()
        gap = pair.parts_to(0.4, 0.6, gap)
    assert gap == pytest.approx(35 + 0.6 + 14, abs=0.05)


@pytest.mark.parametrize("side", [1, -1])
def test_the_theta_of_a_neighbour_that_is_heard_again_comes_through_slowly(pair, side):
    assert pair.see(theta=side * 30.0).consensus == side * 30
    pair.see(heard=False)
    assert pair.see(theta=side * 37.0).consensus == side * 37
    pair.see(heard=False)
    seen = [pair.see(theta=side * 47.0).consensus * side for _ in range(12)]
    assert seen == pytest.approx([*range(37, 48), 47])


def test_what_the_law_has_aligned_itself_with_is_no_jump_and_nor_is_a_users_own_number():
    aligned, users = Pair(), Pair(designed=False)
    aligned.trust.note_aligned(0.0, View({"b": Output(100.0, 10.0, 0.5, 50.0)}, {}))
    seen = [each.see(theta=50.0).consensus for each in (aligned, users, Pair())]
    assert seen == [50, 50, 0]
