"""Nodes' clocks against the listener's, in virtual time."""

import re

import numpy as np
import pytest

from gridloop.configs.experiments.run_folder import save_summary
from gridloop.reporting.history import WINDOW, History
from gridloop.reporting.recording import Recording
from gridloop.reporting.report import write_report
from gridloop.reporting.run_reader import load_run
from support.telemetry import chain, design_for, status

GRID = chain(["a", "b"])


def finished(recording, now, folder):
    save_summary(recording.summary(now, None), folder)
    recording.close()
    return load_run(folder)


def test_a_recording_aligns_clocks_that_differ_and_drift(tmp_path):
    recording, random = Recording(GRID, None, tmp_path), np.random.default_rng(0)
    for now in np.arange(1, 1501) * 0.2:
        for name, clock in ("a", 7e5 + now * (1 + 1e-4)), ("b", now * (1 - 1e-4)):
            message = status(float(clock), current=5.0 if now < 290.1 else 6.0)
            recording.hear(name, message, float(now) + 0.001 + random.exponential(0.01))
    run = finished(recording, 300.1, tmp_path)
    for record in run.nodes.values():
        assert record.time[record.current > 5][0] == pytest.approx(290.021, abs=0.003)
    assert "Signals are what the nodes measured" in write_report(tmp_path).read_text()


def test_a_recording_counts_over_a_restart_and_notes_what_happened(tmp_path):
    recording = Recording(GRID, None, tmp_path)
    recording.hear("a", status(500.0, ticks=1000, missed=7), 1.0)
    recording.hear("a", status(500.2, ticks=1010, missed=8), 1.2)
    recording.summary(4.0, None)
    recording.hear("a", status(3.0, ticks=10, session=2, state="tripped", reason="61 V"), 5.0)
    run = finished(recording, 5.1, tmp_path)
    a, b = run.summary.nodes.values()
    assert (a.ticks, a.missed, a.restarts, a.state, b.state) == (20, 1, 1, "tripped", "silent")
    notes = [(note.time, note.text) for note in run.summary.events]
    assert notes == [(1.2, "a fell silent"), (5.0, "a restarted"), (5.0, "a is tripped: 61 V")]
    assert run.nodes["a"].time[-1] == pytest.approx(5.0)
    silence = (run.signals.time > 1.3) & (run.signals.time < 4.8)
    assert set(np.isnan(run.signals.voltage[silence, 0])) == {True}


@pytest.mark.parametrize("speed", [0.2, 1.0, 20.0])
def test_history_is_bounded_and_in_order_at_any_speed_of_the_nodes_clock(speed):
    history = History(GRID.generators[0], stale_after=1.5)
    for number in range(1, round(500 * speed)):
        history.add(status(0.2 * number), 0.2 * number / speed)
    times = np.array([point.time for point in history.since(100 - WINDOW)])
    assert 0 < np.diff(times).min() <= np.diff(times).max() < 0.11
    assert times[-1] - times[0] > WINDOW - 2
    assert len(history.since(0)) <= 20 * WINDOW


def test_history_marks_a_gap_where_a_node_was_silent():
    history = History(GRID.generators[0], stale_after=1.5)
    for now in 1.0, 1.2, 6.0:
        history.add(status(now), now)
    (gap,) = (point.time for point in history.since(0) if point.voltage is None)
    assert 1.2 < gap < 1.3


def test_the_report_warns_of_another_design_but_not_of_a_node_that_was_stopped(tmp_path):
    recording = Recording(GRID, design_for(GRID), tmp_path)
    recording.hear("a", status(1.0, state="stopped"), 1.0)
    recording.hear("b", status(9.0, design="feed"), 9.0)
    finished(recording, 9.1, tmp_path)
    banner = re.search(r'class="banner">(.*?)</ul>', write_report(tmp_path).read_text())[1]
    assert re.findall(r"<li>(.*?) \(", banner) == ["b runs another design"]
    assert banner.count("<li>") == 1
