import pytest

from gridloop.runtime.core.membership.outages import (
    MOST_REPORTS,
    SOME_OUTAGE,
    TOO_MANY,
    Kind,
    Outage,
    cue_value,
    gather,
)


def test_a_report_loses_a_hop_at_each_node_and_ends():
    silent, other = Outage(Kind.SILENT, 7), Outage(Kind.SHUT_DOWN, 2)
    heard = cue_value(silent, 3), cue_value(silent, 5), cue_value(other, 1)
    assert gather({}, heard, 10) == {silent: 4}


def test_the_plain_count_of_an_older_node_is_some_outage():
    assert gather({}, [6.0], 6) == {SOME_OUTAGE: 5}
    assert cue_value(SOME_OUTAGE, 5) == 5


@pytest.mark.parametrize("value", [-1.0, -1e300, 1e300, 0.5, cue_value(Outage(Kind.SILENT, 6), 5)])
def test_a_value_that_names_nobody_is_no_loss(value):
    assert not any(each.kind >= Kind.SILENT for each in gather({}, [value], 6))


def test_too_many_reports_are_cut_short_and_say_so():
    known = gather({}, [cue_value(Outage(Kind.SILENT, k), 9) for k in range(40)], 50)
    assert (len(known), known[TOO_MANY]) == (MOST_REPORTS, 8)
