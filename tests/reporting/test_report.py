import itertools
import json
import math
import re

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs.experiments.run_folder import ALARM, NodeSummary, Note, Verdict, node_record
from gridloop.configs.microgrid.grid import Line, load_grid
from gridloop.reporting.charts import envelope
from gridloop.reporting.figures import headline
from gridloop.reporting.grid_diagram import draw
from gridloop.reporting.report import write_report
from gridloop.reporting.run_reader import load_run
from support.random_grids import bus_grid
from support.telemetry import HTML_NAME, NAMES, chain, cut_off_on_a_phone, with_buses, write_run

THIRTY = chain([f"unit {k}" for k in range(30)])


def figures(folder):
    return [figure.value for figure in headline(load_run(folder))]


def report(*arguments):
    return CliRunner().invoke(main, ["report", *map(str, arguments)])


@pytest.mark.parametrize("from_plant", [True, False])
def test_the_headline_figures_follow_the_closed_form(tmp_path, from_plant):
    write_run(tmp_path, duration=3.0)
    if not from_plant:
        (tmp_path / "plant.csv").unlink()
    spread, settling, mean, deviation, missed = figures(tmp_path)
    assert spread == pytest.approx(20 * math.exp(-4), rel=0.05)
    assert settling == pytest.approx(math.log(20) / 2, abs=0.02)
    assert (mean, deviation, missed) == (48, 0, 3)


def test_shares_that_never_meet_have_no_settling_time(tmp_path):
    assert figures(write_run(tmp_path, duration=2.0))[1] == math.inf


def test_a_node_that_fell_silent_leaves_the_final_spread_unknown(tmp_path):
    write_run(tmp_path)
    (tmp_path / "plant.csv").unlink()
    record = tmp_path / "nodes" / "a.csv"
    record.write_text("".join(record.read_text().splitlines(keepends=True)[:50]))
    assert figures(tmp_path)[:3] == [None, None, None]


def test_a_row_cut_short_by_a_crash_is_left_out(tmp_path):
    whole = load_run(write_run(tmp_path))
    plant = tmp_path / "plant.csv"
    plant.write_bytes(plant.read_bytes()[:-4])
    assert np.array_equal(load_run(tmp_path).signals.command, whole.signals.command[:-1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_record_saved_again_by_an_editor_reads_the_same(tmp_path, encoding):
    before = figures(write_run(tmp_path))
    plant = tmp_path / "plant.csv"
    plant.write_text(plant.read_text() + "\n", encoding=encoding, newline="\r\n")
    assert figures(tmp_path) == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace("48.5", "high", 1), "plant.csv: line 2: could not convert"),
        (lambda text: text.replace("a.voltage", "b.voltage"), "plant.csv: line 1: the columns"),
        (lambda text: text + "9,1\n", "2 cells where 10 belong"),
    ],
)
def test_a_damaged_record_is_refused_and_the_old_report_kept(tmp_path, damage, message):
    page = write_report(write_run(tmp_path))
    before, plant = page.read_bytes(), tmp_path / "plant.csv"
    plant.write_text(damage(plant.read_text()))
    result = report(tmp_path)
    assert (result.exit_code, page.read_bytes()) == (2, before)
    assert message in result.stderr


def test_the_command_refuses_other_folders_and_never_writes_over_a_record(tmp_path):
    assert "not a run folder" in report(tmp_path).stderr
    assert report(write_run(tmp_path), "-o", tmp_path / "plant.csv").exit_code == 2
    assert len(load_run(tmp_path).signals.time)


def test_an_edited_design_is_not_shown_as_certified(tmp_path):
    path = write_run(tmp_path) / "design.json"
    design = json.loads(path.read_text())
    design["certificate"]["gamma"] = 0.1
    path.write_text(json.dumps(design))
    assert "changed after it was verified" in write_report(tmp_path).read_text()


@given(arrays(float, st.tuples(st.integers(1, 90), st.just(2)), elements=st.floats(-1e3, 1e3)))
def test_thinning_keeps_the_extremes_and_the_order_of_time(values):
    time, thinned = envelope(np.arange(len(values), dtype=float), values, 20)
    assert len(time) == len(thinned) <= 20
    assert (np.diff(time) >= 0).all()
    assert np.array_equal(thinned.max(axis=0), values.max(axis=0))
    assert np.array_equal(thinned.min(axis=0), values.min(axis=0))


def test_a_long_run_makes_a_small_page(tmp_path):
    page = write_report(write_run(tmp_path, duration=600.0))
    assert page.stat().st_size < 1 << 20
    data = json.loads(re.search(r'id="data">(.*?)</script>', page.read_text())[1])
    assert max(data[0]["charts"]["share"][1]) == 70


@pytest.mark.parametrize(
    "grid",
    [
        load_grid("six-dg"),
        chain(["a", "b"]),
        THIRTY,
        with_buses(),
        bus_grid(1),
        replace(THIRTY, lines=tuple(Line(("unit 0", name), 1.0) for name in THIRTY.names[1:])),
    ],
)
def test_generators_are_drawn_apart_and_inside_the_picture(grid):
    width, height, places, _ = draw(grid)
    assert all(20 < x < width - 20 and 20 < y < height - 35 for x, y in places.values())
    assert min(math.dist(*pair) for pair in itertools.combinations(places.values(), 2)) > 45


@pytest.mark.needs("chromium")
def test_the_page_shows_a_run_with_names_as_text(tmp_path, page):
    nodes = dict.fromkeys(NAMES, NodeSummary(9, 0, 0.1, "tripped", "<i>over-voltage</i>"))
    verdicts = (Verdict("no trip", False, "three tripped"),)
    page.goto(write_report(write_run(tmp_path, nodes=nodes, expectations=verdicts)).as_uri())

    assert page.inner_text("h1") == "<b>lab</b>"
    assert page.locator(".legend button").all_inner_texts() == list(NAMES)
    assert f"{HTML_NAME} tripped: <i>over-voltage</i>" in page.inner_text(".banner")
    assert "no trip" in page.inner_text(".banner")
    parts = [page.locator(part).count() for part in ("img", "canvas", "svg .line", "svg .link")]
    assert parts == [0, 6, 2, 2]
    certificate = page.inner_text(".card:has(h2:has-text('Certificate'))")
    deployed = page.inner_text(".card:has(h2:has-text('as deployed'))")
    assert ("3.217" in certificate, "3.217" in deployed) == (True, False)
    assert ("0.971234" in certificate, "0.971234" in deployed) == (False, True)

    assert page.evaluate("Math.max(...charts.current.data[1])") == 7
    assert cut_off_on_a_phone(page) == []
    assert page.evaluate("charts.share.scales.y.max") > 70
    page.click(".legend button")
    page.wait_for_function("() => charts.share.scales.y.max < 51")


@pytest.mark.needs("chromium")
def test_a_run_that_failed_before_its_first_row_has_a_page(tmp_path, page):
    write_run(tmp_path, nodes={}, failure="the plant died")
    for record in tmp_path.rglob("*.csv"):
        record.unlink()
    page.goto(write_report(tmp_path).as_uri())
    assert "the plant died" in page.inner_text(".banner")
    assert page.locator("canvas").count() == 6


@pytest.mark.needs("chromium")
def test_two_runs_of_different_grids_and_lengths_are_overlaid(tmp_path, page):
    runs = write_run(tmp_path / "a" / "run"), write_run(tmp_path / "b" / "run", THIRTY, 12.0)
    assert report(*runs).exit_code == 0
    page.goto((runs[0] / "overlay.html").as_uri())
    assert page.inner_text("h1") == "run (1) against run (2)"
    dashed = page.evaluate("charts.share.series.slice(1).map(series => Boolean(series.dash))")
    assert dashed == [False] * 3 + [True] * 30
    assert page.evaluate("charts.share.scales.x.max") == 12
    assert cut_off_on_a_phone(page) == []


def test_a_report_shows_alarms_and_reads_a_rotated_record_whole(tmp_path):
    folder = write_run(tmp_path, events=(Note(2.0, f"a {ALARM}: oscillating"),))
    record, ticks = node_record(folder, "a"), len(load_run(folder).nodes["a"].time)
    header, *rows = record.read_text().splitlines(keepends=True)
    record.with_name(f"{record.name}.1").write_text("".join([header, *rows[:100]]))
    record.write_text("".join([header, *rows[100:]]))
    assert len(load_run(folder).nodes["a"].time) == ticks
    banner = write_report(folder).read_text().partition('class="banner')[2].partition("</ul>")[0]
    assert "a raised an alarm: oscillating" in banner


@pytest.mark.needs("chromium")
def test_the_page_shows_buses_pv_and_charges_where_a_run_has_them(tmp_path, page):
    run, plain = write_run(tmp_path / "buses", with_buses()), write_run(tmp_path / "plain")
    (run / "pv.csv").write_text(f"time,power,bus\n2,300,{HTML_NAME}\n")
    assert figures(run)[3] == pytest.approx(100 * 3 / 48)
    page.goto(write_report(run).as_uri())
    assert page.locator(".legend button").all_inner_texts() == ["a", "b", "main", HTML_NAME]
    parts = ("img", "svg .bus", "svg .tap", "svg .line", "svg .pv", "svg .battery")
    assert [page.locator(part).count() for part in parts] == [0, 2, 2, 1, 1, 1]
    last = "id => charts[id].data.slice(1).map(curve => curve.at(-1))"
    shown = [page.evaluate(last, chart) for chart in ("voltage", "charge", "pv")]
    assert shown == [[48, 48, 45, 45], [72], [300]]

    page.goto(write_report(plain, run).as_uri())
    assert page.evaluate(last, "charge") == [72]

    (run / "plant.csv").unlink()
    page.goto(write_report(run).as_uri())
    assert (page.evaluate(last, "voltage"), page.locator("#charge").count()) == ([48, 48], 0)
