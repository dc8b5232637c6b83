"""The estimate of a design's time left, on a clock that the test moves."""

import pytest
from msgspec.structs import replace

from gridloop.cli.progress import stage_printer
from gridloop.configs.microgrid.grid import Topology
from gridloop.design import design_grid
from gridloop.design.microgrid.progress import Stage, TimeLeft, followed_by
from gridloop.design.microgrid.workload import Workload
from support.random_grids import parsed_grid

STAGES = Stage("first", 20, 80), Stage("second", 30, 50), Stage("last", 50)


@pytest.mark.parametrize("pace", [0.5, 1, 4])
def test_the_estimate_takes_up_the_pace_of_the_machine(pace):
    time_left = TimeLeft()
    found = [
        time_left.at(stage, pace * now) for stage, now in zip(STAGES, (0, 20, 50), strict=True)
    ]
    assert found == pytest.approx([100, 80 * pace, 50 * pace], rel=0.05)


def test_a_brief_stage_and_an_unforeseen_one_do_not_set_the_pace():
    time_left = TimeLeft()
    time_left.at(Stage("brief", 0.01, 100), 0)
    assert time_left.at("unforeseen", 0.1) is None
    assert time_left.at(Stage("long", 100), 500) == pytest.approx(100, rel=0.1)


def test_work_that_follows_is_added_to_every_estimate():
    seen = []
    report = followed_by(seen.append, 7)
    report(STAGES[0])
    report("unforeseen")
    assert (seen, seen[0].work, seen[0].after) == (["first", "unforeseen"], 20, 87)
    assert not isinstance(seen[1], Stage)


def test_long_work_is_shown_from_its_start_and_brief_work_not_at_all(capsys):
    show = stage_printer(iter([0, 0, 0.5]).__next__)
    show(Stage("brief", 0.5, 0.5))
    show(Stage("soon over", 0.5))
    show = stage_printer(iter([0, 0, 41, 101, 198, 199]).__next__)
    for stage in (*STAGES, Stage("again", 3), "unforeseen"):
        show(stage)
    assert capsys.readouterr().err.splitlines() == [
        "    0 s  first (about 2 min left)",
        "   41 s  second (about 3 min left)",
        "  101 s  last (about 2 min left)",
        "  198 s  again (about 6 s left)",
        "  199 s  unforeseen",
    ]


def test_a_design_reports_plain_strings_whose_work_runs_out():
    seen = []
    design_grid(parsed_grid(2, 2, "converter"), progress=seen.append)
    assert seen == ["local stage", "global stage", "choosing links", "tuning 1 links", "verifying"]
    *early, tuning, verifying = seen
    left = [stage.work + stage.after for stage in seen]
    assert [stage.after for stage in early] == pytest.approx(left[1:4])
    # Other link counts are foreseen after a tuning, though two generators have no other.
    assert tuning.after > verifying.work > verifying.after == 0


def test_more_checks_are_foreseen_as_more_work():
    grid = parsed_grid(0, 60)
    plain = Workload.of(grid).verification
    tolerant = replace(grid, control=replace(grid.control, tolerance=0.1))
    assert Workload.of(tolerant).verification > 1.2 * plain
    assert Workload.of(replace(grid, topology=Topology(redundant=True))).verification > 3 * plain
