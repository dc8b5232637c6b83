from gridloop.protocol.messages import MOST_REPORTS, Outage, OutageKind
from gridloop.runtime.core.membership.outages import TOO_MANY, gather


def test_a_report_loses_a_hop_at_each_node_and_ends():
    silent, other = Outage(OutageKind.SILENT, 7), Outage(OutageKind.SHUT_DOWN, 2)
    assert gather({}, [(silent, 3), (silent, 5), (other, 1)], 10) == {silent: 4}


def test_a_report_that_names_nobody_is_no_loss():
    assert gather({}, [(Outage(OutageKind.SILENT, 6), 5)], 6) == {}


def test_too_many_reports_are_cut_short_and_say_so():
    known = gather({}, [(Outage(OutageKind.SILENT, k), 9) for k in range(40)], 50)
    assert (len(known), known[TOO_MANY]) == (MOST_REPORTS, 8)
