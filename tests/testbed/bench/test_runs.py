"""Whole runs on emulated SCPI instruments, which share no code with the simulator."""

import os
import re
import shlex
import signal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner

from gridloop.cli.main import main
from gridloop.configs import GridloopError, InputError
from gridloop.lab.clock import now
from gridloop.reporting.run_reader import load_run
from gridloop.runtime.host.system import shutdown_signals
from gridloop.testbed import BenchOptions, Testbed
from gridloop.testbed.broker import free_port
from support.bench import listening, until
from support.bench_runs import STEP, RunBench, descendants, have_ended
from support.scpi_bench import ScpiBench
from support.slow_supplies import Layout

PAGE = Path(__file__).parents[3] / "docs" / "bench.md"
NAMES = ["psu1", "psu2", "psu3", "load at psu1"]


@pytest.fixture
def bench(tmp_path):
    with RunBench(tmp_path) as bench:
        yield bench


def invoke(*arguments):
    """In this process, which has loaded the solver already."""
    handlers = {number: signal.getsignal(number) for number in shutdown_signals()}
    try:
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def failures(folder):
    cases = ElementTree.parse(folder / "junit.xml").iter("testcase")
    return {case.get("name"): case.find("failure") is not None for case in cases}


def test_the_manual_leads_to_a_judged_experiment_in_five_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    section = PAGE.read_text().split("\n## ")[1]
    commands = re.findall(r"^\$ gridloop (.*)", section, re.M)
    Path("step.toml").write_text(re.search(r"```toml\n(.*?)```", section, re.S)[1])
    assert len(commands) == 5
    # The circuit that `init` writes as its example.
    layout = Layout((15.0, 10.0, 15.0), {(0, 1): 0.6, (1, 2): 0.6}, resistances=(0.125,) * 3)
    emulator, broker_port = ScpiBench(layout=layout), free_port()
    with emulator.served():
        addresses = (f"127.0.0.1:{each.port}" for each in emulator.instruments)
        for command in commands:
            result = invoke(*shlex.split(re.sub(r"\S+:5025", lambda _: next(addresses), command)))
            assert result.exit_code == 0, result.output
            grid = Path("bench.toml")
            grid.write_text(grid.read_text().replace("port = 1883", f"port = {broker_port}"))
    assert not any(each.on for each in emulator.instruments)
    assert not listening(broker_port)

    rehearsed, measured = load_run(Path("sim")), load_run(Path("real"))
    assert failures(Path("real")) == dict.fromkeys(
        ["completed", *(verdict.name for verdict in rehearsed.summary.expectations)], False
    )
    assert len(measured.summary.expectations) == 4
    assert Path("real/report.html").is_file()
    # Both are on the scenario's clock, and the load's 1 A comes at 1 s.
    for at, amps in ((0.5, 5.6), (measured.summary.duration, 6.6)):
        for run in (rehearsed, measured):
            row = np.searchsorted(run.signals.time, at) - 1
            assert run.signals.current[row].sum() == pytest.approx(amps, abs=0.1)


def test_killing_the_whole_process_group_switches_everything_off_and_keeps_the_record(bench):
    # The run starts the broker that this node waits for, so that must outlive the command too.
    bench.start_node("psu3", broker_is_up=False)
    run = bench.start_run()
    bench.until_loaded(run)
    started = descendants(run.pid)
    os.killpg(run.pid, signal.SIGKILL)
    until(lambda: have_ended(started), "the run's processes to end")

    assert bench.switched_on == [False] * 4
    assert re.search(r"psu2 +start its node here.*\n +psu3 +use its node", bench.log("run"))
    assert "stopped by an operator" in bench.log("psu3")
    outcomes = bench.read("stop.json")["outcomes"]
    assert {name: each[1] for name, each in outcomes.items()} == dict.fromkeys(NAMES, "confirmed")
    kept = load_run(bench.out)
    assert kept.summary.failure == "the command was killed."
    assert "load at psu1 +1.5 A" in [note.text for note in kept.summary.events]
    assert all(record.time[0] < 0 < record.time[-1] for record in kept.nodes.values())
    assert failures(bench.out) == {"completed": True}
    assert "the command was killed" in (bench.out / "report.html").read_text()


def test_a_testbed_switches_off_what_a_dead_guardian_left_and_names_what_stays_on(
    bench, monkeypatch
):
    monkeypatch.setattr("gridloop.lab.switch_off.TIMEOUT", 0.5)
    options = BenchOptions(state_dir=bench.folder)
    testbed = Testbed(bench.design.grid, bench.design, mode="bench", bench=options)
    with pytest.raises(GridloopError, match=r"guardian died.*Treat psu2 as live"), testbed as bed:  # noqa: PT012
        with pytest.raises(InputError, match="cannot perform the 'open_line' event"):
            bed.inject("open_line", between=["psu1", "psu2"])
        bed.inject("load", dg="psu1", add_current=0.5, add_power=24.0)
        bed.inject("order", dg="psu3", action="stop")
        record = bed.run(1.5)
        assert bench.switched_on == [True, True, False, True]
        assert bench.emulator.load.amps == pytest.approx(0.5 + 24 / record.voltage[-1, 0], abs=0.03)
        assert record.live[-1].tolist() == [True, True, False]
        assert record.current[-1] == pytest.approx(bench.emulator.truth()[1], abs=0.3)
        assert (bed.nodes["psu3"].state, bed.trips) == ("stopped", [])
        bench.emulator.instruments[1].stuck_on = True
        # The nodes die with it, so nothing but this process is left to act.
        (guardian,) = descendants(os.getpid(), "bench.guardian")
        for process in (guardian, *guardian.children()):
            process.kill()
    assert bench.switched_on == [False, True, False, False]


def test_a_stop_since_the_run_was_asked_for_keeps_every_output_off(bench, monkeypatch):
    monkeypatch.setattr("gridloop.lab.probe.watch._PATIENCE", 0.05)
    bench.start_broker()
    bench.start_node("psu3")
    options = BenchOptions(state_dir=bench.folder, given=now())
    assert invoke("stop", bench.design_file, "--dg", "psu3").exit_code == 0
    testbed = Testbed(bench.design.grid, bench.design, mode="bench", bench=options)
    with pytest.raises(GridloopError, match="psu3: REFUSED: a stop or a trip overtook it"), testbed:
        pass
    settings = {line for each in bench.emulator.instruments for line in each.settings}
    assert settings - {"*CLS"} == {"OUTP OFF"}


def test_nothing_is_written_without_arm_or_on_a_bench_that_is_refused(bench, monkeypatch):
    monkeypatch.setattr("gridloop.lab.probe.watch._PATIENCE", 0.05)
    scenario = bench.folder / "scenario.toml"
    command = "run", bench.design_file, "--scenario", scenario, "--out", bench.out
    scenario.write_text(STEP)
    result = invoke(*command)
    assert result.exit_code == 0, result.output
    assert "at 0.2 s: load at psu1 +1.5 A" in result.output
    assert not bench.out.exists()

    scenario.write_text(STEP.replace("psu1", "psu2"))
    result = invoke(*command, "--arm")
    assert (result.exit_code, "'psu2' has no load_device" in result.output) == (2, True)

    scenario.write_text(STEP)
    bench.emulator.load.silent = True
    result = invoke(*command, "--arm")
    assert (result.exit_code, "nothing was energised" in result.output) == (1, True)
    assert list(bench.out.iterdir()) == []
    lines = [line for each in bench.emulator.instruments for line in each.lines]
    assert lines
    assert [line for line in lines if "?" not in line and line != "*CLS"] == []
