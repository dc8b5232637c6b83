"""What `collect` makes of the statuses of real nodes, in virtual time."""

import signal
import subprocess

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.recordings.records import read_record
from gridloop.configs.shipped import shipped
from gridloop.design import design_from_data
from gridloop.lab.collect import Collector, Experiment, hold_for, usual_duration
from gridloop.protocol.messages import Excitation, Order
from gridloop.testbed import Testbed
from support.bench import GRIDLOOP, Bench, running, until
from support.designs import TRIO, grid_from
from support.unwired import UnwiredNodes

PLAIN = TRIO.replace('"converter"', '"node"')
WITH_BUS = PLAIN.replace('["b", "c"]\nresistance', '["b", "far"]\nresistance') + (
    '[[bus]]\nname = "far"\nload = { resistance = 20.0 }\n'
    '[[line]]\nbetween = ["far", "c"]\nresistance = 0.2\n'
)
SLOW = shipped("grids")["bench-supplies"].read_text()


def collected(text, duration, change=lambda name, status, elapsed: status, amplitude=0.01):
    """`change` may alter a status on its way, or lose it by returning None."""
    grid = grid_from(text)
    bench = UnwiredNodes(grid)
    for name in grid.names:
        bench.start(name, "arm")
    while any(node.safety.state == "starting" for node in bench.nodes.values()):
        bench.step()
    start = bench.time + round(1.5 / grid.control.period) * grid.control.period
    starts = dict.fromkeys(grid.names, start - 1e-6)
    experiment = Experiment(amplitude * grid.rating.voltage, duration, 1, hold_for(grid))
    excitation = Excitation(*experiment[:3], starts, experiment.hold)
    for service in bench.services.values():
        service.receive(msgspec.json.encode(Order("x", "excite", excitation=excitation)))
    collector = Collector(grid, experiment)
    collector.begin(starts)

    def hear(name, status):
        if status := change(name, status, bench.time - start):
            collector.hear(name, status)

    bench.on_status = hear
    bench.run(duration + 3)
    return collector


def test_every_tick_is_written_with_the_current_that_ohms_law_gives_its_lines(tmp_path):
    assert collected(PLAIN, 5.0).write(tmp_path) == (100, [])
    a, b = (read_record(tmp_path / f"{name}.csv") for name in "ab")
    assert a.time == pytest.approx(0.05 * np.arange(100))
    assert set(np.round(a.command, 6)) == {47.52, 48.48}
    assert a.line_current == pytest.approx(np.subtract(a.voltage, b.voltage) / 0.3, abs=1e-3)


def test_both_sides_of_a_gap_are_kept_and_the_gap_is_named(tmp_path):
    def lose(name, status, elapsed):
        return None if name == "b" and 1 < elapsed < 2 else status

    rows, warnings = collected(PLAIN, 5.0, lose).write(tmp_path)
    before, after = read_record(tmp_path / "stretch-1/c.csv"), read_record(tmp_path / "c.csv")
    assert (rows, len(before.time) + rows) == (len(after.time), 80)
    assert before.time[-1] < 1.01 < 1.8 < after.time[0]
    assert str(tmp_path / "stretch-1") in warnings[0]
    assert warnings[1:] == ["ticks of b are left out: 20 missed, or lost on the network."]


def test_one_tick_at_a_limit_ends_the_records_and_is_named(tmp_path):
    def limit(name, status, elapsed):
        if name != "c" or not 2.0 < elapsed < 2.21:
            return status
        first, *rest = status.samples
        return replace(status, samples=[first._replace(state="limited"), *rest])

    collector = collected(PLAIN, 5.0, limit)
    assert 37 <= collector.write(tmp_path).rows <= 41
    assert "c was limited" in collector.failure
    assert "Lower --amplitude" in collector.failure


def test_a_supply_that_cannot_sink_is_named(tmp_path):
    _, warnings = collected(SLOW, 20.0, amplitude=0.05).write(tmp_path)
    assert any("cannot sink" in warning for warning in warnings)


@pytest.mark.parametrize("text", [SLOW, WITH_BUS], ids=["slow supplies", "a load bus"])
def test_a_design_from_the_records_shares_current(tmp_path, text):
    grid = grid_from(text)
    collector = collected(text, usual_duration(grid))
    assert collector.write(tmp_path) == (collector.ticks, [])
    with Testbed(grid, design_from_data(grid, tmp_path)) as testbed:
        testbed.inject("load", dg=grid.names[0], add_current=1.0)
        errors = testbed.run(400 * grid.control.period).sharing_error
        assert errors[-20:].max() < 0.5 < errors.max()


def test_a_level_is_held_until_the_slowest_device_has_shown_it(tmp_path):
    slow = PLAIN.replace('"b"\n', '"b"\ndevice = { refresh = 0.2, response_time = 0.08 }\n', 1)
    assert (hold_for(grid_from(PLAIN)), hold_for(grid_from(slow))) == (0, pytest.approx(0.3))
    collected(slow, 9.0).write(tmp_path)
    changes = np.flatnonzero(np.diff(read_record(tmp_path / "a.csv").command)) + 1
    assert len(changes) > 5
    assert set(changes % 6) == {0}


def test_a_hang_up_ends_the_excitation_and_keeps_the_rows(tmp_path):
    with Bench(tmp_path, PLAIN.replace("0.05\nmax_age = 0.25", "0.1")) as bench:
        bench.start_all(file=bench.grid_file)
        command = [*GRIDLOOP, "collect", bench.grid_file, "--out", tmp_path / "data"]
        with running(command, stdout=subprocess.DEVNULL, preexec_fn=heed_hang_ups) as collect:
            until(lambda: bench.command("a") != 48.0, "the excitation")
            bench.ticks("a", 15)
            collect.send_signal(signal.SIGHUP)
            assert collect.wait(30) == 130
        until(lambda: bench.command("a") == 48.0, "the excitation to end", timeout=15)
    assert len(read_record(tmp_path / "data/a.csv").time) > 0


def heed_hang_ups():
    """The tests themselves may run under nohup."""
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
