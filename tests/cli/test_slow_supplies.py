"""The commands, as processes, against emulated supplies that share no code with the simulator."""

import signal
import subprocess

import pytest

from gridloop.configs.microgrid.devices import device_timing
from gridloop.configs.microgrid.grid import load_grid
from support.bench import GRIDLOOP, gridloop, running, until
from support.slow_bench import DECLARED, SlowBench

pytestmark = pytest.mark.needs("mosquitto")


def test_nodes_share_a_load_step_on_slow_supplies(tmp_path):
    with SlowBench(tmp_path, DECLARED, on=False) as bench:
        bench.design()
        bench.start()
        bench.supplies.add_load(0, 1.5)
        assert bench.supplies.spread() > 10
        # An oscillation would pass through equal shares, but not stay there.
        until(lambda: max(spread for _, spread in bench.follow(3)) < 1.5, "steady, equal shares")
        assert bench.supplies.truth()[0].mean() == pytest.approx(24, abs=0.5)
        assert gridloop("stop", bench.design_file).returncode == 0
        assert not any(supply.on for supply in bench.supplies.supplies)


def test_the_probe_saves_what_it_measures(tmp_path):
    with SlowBench(tmp_path, refresh=0.3, lag=0.1) as bench:
        copy = tmp_path / "measured.toml"
        result = gridloop("probe", bench.grid_file, "--dg=psu2", "--step=0.5", "--save", copy)
        assert result.returncode == 0, result.stdout
        # A busy machine widens the bounds, but only upwards.
        found = device_timing(load_grid(copy), "psu2")
        assert (found.refresh >= 0.3, found.response_time >= 0.1) == (True, True), found
        assert [supply.set_point for supply in bench.supplies.supplies] == [24] * 3
        assert [bool(supply.writes) for supply in bench.supplies.supplies] == [False, True, False]


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 1)])
def test_a_signal_puts_the_set_point_back_and_saves_nothing(tmp_path, number, status):
    with SlowBench(tmp_path, refresh=0.05, noise=0.01) as bench:
        supply, copy = bench.supplies.supplies[0], tmp_path / "measured.toml"
        command = [*GRIDLOOP, "probe", bench.grid_file, "--step=1", "--save", copy]
        with running(command, stdout=subprocess.DEVNULL) as probe:
            until(lambda: supply.set_point != 24, "the first step")
            probe.send_signal(number)
            assert probe.wait(60) == status
        assert (supply.set_point, copy.exists()) == (24, False)
