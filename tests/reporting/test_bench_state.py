from gridloop.reporting.bench_state import BenchState
from gridloop.reporting.status import status_table
from support.telemetry import chain, design_for, status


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


def test_the_links_round_a_lost_node_are_shown_in_place_of_those_through_it():
    grid = chain("abc")
    bench = BenchState(grid, design_for(grid))
    for name, other in "ac", "ca":
        healed = {"lost": ("b",), "bypassed": ("b",), "healing": "it is off"}
        bench.hear(name, status(1.0, links={other: 0.02, "b": 9.0}, **healed), 0.0)
    assert [link.ends for link in bench.links(0.0) if link.fresh and link.detour] == [("a", "c")]
    assert bench.nodes(0.0)[0].link_age == 0.02
    lines = status_table(bench.nodes(0.0)).splitlines()
    assert lines[1].endswith("links to c, round b")
    assert lines[-1] == "At a, c, without b: it is off."
    assert [link.ends for link in bench.links(9.0)] == [("a", "b"), ("b", "c")]


def test_a_restart_is_no_second_node():
    view, _ = bench_after(status(1.0), *[status(1.0, state="standby", session=2)] * 3)
    assert (view.state, view.alarms) == ("standby", ())
