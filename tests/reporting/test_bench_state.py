from gridloop.reporting.bench_state import BenchState
from gridloop.reporting.status import status_table
from support.telemetry import chain, status


def bench_after(*statuses):
    """The nodes' views after these statuses of `a`, 0.1 s apart, and one of `b`."""
    bench = BenchState(chain("ab"), None)
    for number, each in enumerate(statuses):
        bench.hear("a", each, number / 10)
    bench.hear("b", status(1.0), 0.0)
    return bench.nodes(len(statuses) / 10)


def test_a_ramp_shows_how_far_it_is():
    view, _ = bench_after(status(1.0, state="starting", progress=0.4))
    assert (view.reason, view.needs_attention) == ("40% of its ramp", False)


def test_an_alarm_needs_attention_though_the_node_runs():
    views = bench_after(status(1.0, alarms=("oscillating",)))
    assert [view.needs_attention for view in views] == [True, False]
    assert status_table(views).splitlines()[-1] == "ALARM at a: oscillating."


def test_two_nodes_that_speak_in_turn_are_named_and_the_live_one_is_shown():
    live, idle = status(1.0), status(1.0, state="standby", session=2)
    view, _ = bench_after(live, idle, live, idle)
    assert view.state == "running"
    assert view.alarms[0].startswith("two or more nodes speak for this generator")


def test_a_restart_is_no_second_node():
    view, _ = bench_after(status(1.0), *[status(1.0, state="standby", session=2)] * 3)
    assert (view.state, view.alarms) == ("standby", ())
