"""`gridloop sil` as users run it: real processes, sockets and brokers."""

import json
import os
import signal
import subprocess
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest

from gridloop.configs import save_design
from support.bench import GRIDLOOP, gridloop, running, until
from support.designs import TRIO, design_from

STEP = """
duration = 8.0
[[event]]
at = 0.5
kind = "load"
dg = "b"
add_current = 3.0
"""
FAULTS = (
    STEP.replace("8.0", "12.0")
    + """
[[event]]
at = 0.4
kind = "message_loss"
probability = 0.3
duration = 2.0
[[event]]
at = 1.0
kind = "message_delay"
delay = 0.06
duration = 0.5
[[event]]
at = 1.2
kind = "partition"
groups = [["a"]]
duration = 0.4
[[event]]
at = 2.5
kind = "broker_outage"
duration = 2.0
[[event]]
at = 3.0
kind = "load"
dg = "a"
add_current = 2.0
[[event]]
at = 4.0
kind = "node_crash"
dg = "c"
restart_after = 1.5
"""
)
NOISE = "[plant.sensor]\nvoltage_noise = 0.01\ncurrent_noise = 0.01\n"


@pytest.fixture
def sil(tmp_path):
    """The arguments of a run of the trio, in the folder `out`."""

    def arguments(scenario, out="run", text=TRIO):
        (tmp_path / "grid.toml").write_text(text)
        (tmp_path / "scenario.toml").write_text(scenario)
        save_design(design_from(text), tmp_path / "design.json")
        files = "--scenario", tmp_path / "scenario.toml", "--design", tmp_path / "design.json"
        return ["sil", tmp_path / "grid.toml", *files, "--out", tmp_path / out]

    return arguments


def table(folder):
    return np.loadtxt(folder / "plant.csv", delimiter=",", skiprows=1)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def spread(rows):
    return 100 * np.ptp(rows[:, 2::3] / [20, 10, 15], axis=1)


def test_lockstep_repeats_to_the_byte_and_agrees_with_one_process(sil, tmp_path):
    for out, flags in {
        "one": ["--lockstep"],
        "two": ["--lockstep"],
        "memory": ["--inprocess"],
        "reseeded": ["--inprocess", "--seed", 1],
    }.items():
        assert gridloop(*sil(FAULTS + NOISE, out), *flags).returncode == 0
    assert (tmp_path / "one/plant.csv").read_bytes() == (tmp_path / "two/plant.csv").read_bytes()
    # Registers hold float32, and one process passes float64.
    assert np.abs(table(tmp_path / "one") - table(tmp_path / "memory")).max() < 1e-3
    assert np.abs(table(tmp_path / "one") - table(tmp_path / "reseeded")).max() > 1e-2


@pytest.mark.parametrize(
    "broker", [pytest.param("mosquitto", marks=pytest.mark.needs("mosquitto")), "amqtt"]
)
def test_in_real_time_sharing_returns_after_every_fault(sil, tmp_path, broker):
    path = os.environ["PATH"] if broker == "mosquitto" else ""
    scenario = FAULTS.replace("12.0", "16.0")
    result = gridloop(*sil(scenario), env=os.environ | {"PATH": path})
    assert result.returncode == 0, result.stderr
    rows, nodes = table(tmp_path / "run"), summary(tmp_path / "run")["nodes"]
    assert ("mosquitto" in (tmp_path / "run/broker.log").read_text()) == (broker == "mosquitto")
    assert spread(rows)[np.searchsorted(rows[:, 0], 3.9)] > 2  # nobody shares in the outage
    assert spread(rows)[-1] < 0.1
    assert rows[0, 0] < 0
    assert np.diff(rows[:, 0]).max() <= 0.05 + 1e-9
    assert [node["restarts"] for node in nodes.values()] == [0, 0, 1]
    assert all(node["ticks"] > 0 and node["cpu_seconds"] > 0 for node in nodes.values())
    assert (tmp_path / "run/report.html").exists()
    assert [note for note in summary(tmp_path / "run")["events"] if note["time"] < 0] == []


def test_in_real_time_sharing_fails_when_every_message_is_lost(sil, tmp_path):
    loss = '[[event]]\nat = 0.0\nkind = "message_loss"\nprobability = 1.0\nduration = 9.0\n'
    scenario = STEP.replace("8.0", "2.0").replace("0.5", "1.0") + loss
    assert gridloop(*sil(scenario), "--time-scale", 0.5).returncode == 0
    rows = table(tmp_path / "run")
    assert spread(rows)[-1] > 3
    assert np.ptp(rows[rows[:, 0] > 1, 3::3], axis=0).max() == 0


def test_a_failed_expectation_exits_1_and_shows_in_junit(sil, tmp_path):
    expect = "[expect]\nsharing_error = 0.1\nsettling_time = 0.01\nno_trip = true\n"
    expect += "voltage_band = 0.001\nmissed_ticks = 0\nmean_voltage_error = 0.001\n"
    result = gridloop(*sil(STEP + expect), "--inprocess", "--junit", tmp_path / "junit.xml")
    assert result.returncode == 1
    cases = list(ElementTree.parse(tmp_path / "junit.xml").iter("testcase"))
    failed = {case.get("name") for case in cases if case.find("failure") is not None}
    assert (len(cases), failed) == (7, {"settling_time", "voltage_band"})


def test_an_earlier_run_is_never_overwritten(sil, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/plant.csv").write_text("precious")
    result = gridloop(*sil(STEP))
    assert (result.returncode, "never overwritten" in result.stderr) == (2, True)
    assert [path.read_text() for path in (tmp_path / "run").iterdir()] == ["precious"]


def test_awkward_names_stay_text_and_an_own_law_reaches_the_nodes(sil, tmp_path, pytestconfig):
    text = TRIO.replace('"a"', '"=../<b>+#"').replace('"c"', '"--c, é"')
    example = (pytestconfig.rootpath / "examples/integral_sharing.py").read_text()
    (tmp_path / "law.py").write_text(f"{example}\nprint('a law may print', flush=True)")
    law = f"{tmp_path}/law.py:IntegralSharing"
    assert gridloop(*sil(STEP, text=text), "--lockstep", "--law", law).returncode == 0
    run = tmp_path / "run"
    assert (run / "plant.csv").read_text().startswith("time,'=../<b>+#.voltage,")
    assert len(list((run / "nodes").iterdir())) == 6
    assert "IntegralSharing" in summary(run)["events"][0]["text"]
    assert spread(table(run))[-1] < spread(table(run)).max() / 10


@pytest.mark.parametrize(
    ("victim", "number", "flags", "status", "words"),
    [
        ("sil", signal.SIGINT, [], 130, "Interrupted"),
        ("sil", signal.SIGTERM, ["--lockstep"], 130, "Interrupted"),
        ("sil", signal.SIGKILL, ["--lockstep"], -9, ""),
        ("--dg=b", signal.SIGKILL, [], 1, "node b was killed"),
        ("--dg=b", signal.SIGKILL, ["--lockstep"], 1, "node b was killed"),
        ("gridloop.testbed.plant_process", signal.SIGKILL, [], 1, "the plant was killed"),
        ("gridloop.testbed.broker_process", signal.SIGKILL, [], 1, "the broker was killed"),
    ],
)
def test_no_process_is_left_behind(sil, tmp_path, victim, number, flags, status, words):
    command = [*GRIDLOOP, *sil("duration = 5000.0"), *flags]
    with running(command, stderr=subprocess.PIPE, text=True) as launcher:
        assert any(line.startswith("Running") for line in launcher.stderr)
        family = [psutil.Process(launcher.pid)]
        family += family[0].children(recursive=True)
        assert len(family) == 7
        next(each for each in family if victim in each.cmdline()).send_signal(number)
        errors = launcher.stderr.read()
        assert launcher.wait(60) == status
    assert words in errors
    assert "Traceback" not in errors
    until(lambda: not any(each.is_running() and each.status() != "zombie" for each in family))
    if status > 0:
        assert summary(tmp_path / "run")["failure"]
        assert (tmp_path / "run/report.html").exists()
