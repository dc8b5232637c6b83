import csv
import threading

import pytest

from gridloop.configs import InputError
from gridloop.configs.experiments.run_folder import Sample, earlier_parts
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.core.safety.states import State
from gridloop.runtime.host.background import Background
from gridloop.runtime.host.recorder import Recorder
from gridloop.runtime.host.state_store import StateStore
from gridloop.runtime.node.saved_state import SavedState
from support.designs import TRIO, grid_from


def test_a_record_is_appended_to_and_reads_as_csv(tmp_path):
    for time in (1.0, 2.0):
        recorder = Recorder(tmp_path / "a.csv")
        recorder.write([Sample(time, 48.1, None, float("nan"), 1e-5, 0.001, State.RUNNING)])
        recorder.close()
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header == list(Sample._fields)
    assert [(float(row[0]), row[1:4], float(row[4]), row[6]) for row in rows] == [
        (time, ["48.1", "", ""], 1e-5, "running") for time in (1.0, 2.0)
    ]


@pytest.mark.parametrize(("keep", "first"), [(None, 0), (2, 14)])
def test_a_full_record_is_rotated_and_its_latest_parts_are_kept(tmp_path, keep, first):
    path, stranger = tmp_path / "a.csv", tmp_path / "a.csv.old"
    stranger.write_text("precious")
    for times in (range(11), range(11, 20)):  # a restart numbers on
        recorder = Recorder(path, part_bytes=150, keep=keep)
        for time in times:
            recorder.write([Sample(time + 100, 48.0, 5.0, 48.5, 0.001, 0.001, State.RUNNING)])
        recorder.close()
    files = [*earlier_parts(path).values(), path]
    assert max(file.stat().st_size for file in files) <= 150
    rows = [row for file in files for row in csv.DictReader(file.read_text().splitlines())]
    assert [int(row["time"]) - 100 for row in rows] == list(range(first, 20))
    assert stranger.read_text() == "precious"


def test_another_file_is_not_recorded_into(tmp_path):
    (tmp_path / "notes.csv").write_text("precious")
    with pytest.raises(InputError, match="not a node's record"):
        Recorder(tmp_path / "notes.csv")
    assert (tmp_path / "notes.csv").read_text() == "precious"


def test_stuck_background_work_drops_items_instead_of_waiting():
    free, done = threading.Event(), []
    background = Background(lambda item: (free.wait(), done.append(item)))
    for item in range(10_000):
        background.submit(item)
    free.set()
    background.close()
    assert done[:200] == list(range(200))
    assert len(done) < 300


def test_the_state_file_latches_locks_and_fails_safe(tmp_path):
    plan = Plan(grid_from(TRIO), "a")
    store = StateStore(tmp_path, plan)
    store.save(SavedState(State.TRIPPED, 'é"' * 1000))
    with pytest.raises(InputError, match="another node"):
        StateStore(tmp_path, plan)
    store.close()

    store = StateStore(tmp_path, plan)
    assert store.load().state is State.TRIPPED
    store.save(SavedState())
    store.close()

    for stored, state in {
        b"\xff\x00 damaged": State.TRIPPED,
        b"": State.TRIPPED,
        b'{"state": "running", "boot": "an earlier one"}': State.STANDBY,
        b'{"state": "stopped", "boot": "an earlier one"}': State.STOPPED,
    }.items():
        (tmp_path / "trio/a.state").write_bytes(stored)
        store = StateStore(tmp_path, plan)
        assert store.load().state is state
        store.close()
