"""The compiled code against the simulated circuit, and beside Python nodes."""

from ctypes import byref

import numpy as np
import pytest

from gridloop.configs.experiments.plant_effects import LoadStep
from gridloop.configs.microgrid.grid_tables import Firmware
from gridloop.design.microgrid.checks.sampled_firmware import kept_decay, with_firmware
from gridloop.design.microgrid.firmware_rate import verified_firmware
from gridloop.design.microgrid.model.closed_loop import law_of
from gridloop.runtime.core.plan import Plan
from gridloop.testbed.memory_backend import run_at_once
from support.compiled import OFF, RUNNING, FirmwareBench
from support.designs import TRIO, design_from

pytestmark = pytest.mark.needs("cc")

RATED = np.array([20, 10, 15])


def test_a_c_node_starts_shares_and_relays_between_python_nodes(trio_libraries):
    design = design_from(TRIO)
    assert verified_firmware(design, Firmware(1 / 4000)) == Firmware(1 / 4000)
    bench = FirmwareBench(design, trio_libraries, 1 / 4000)
    assert np.abs(bench.run(0.2)[-1]).max() < 1  # all are off, so the grid dies
    for name in "abc":
        bench.add_node(name, in_c=name == "b")
    start = np.array(bench.run(4.5))
    assert (np.abs(start[:, :, 1]) < 1.2 * RATED).all()
    assert (bench.nodes["b"].node.state, bench.nodes["a"].safety.state) == (RUNNING, "running")

    bench.plant.schedule([LoadStep(bench.plant.time, "b", add_current=5.0)])
    voltage, current = np.array(bench.run(3.0)).transpose(2, 0, 1)
    spread = 100 * np.ptp(current / RATED, axis=1)
    assert (spread[100] > 5, spread[-1] < 0.1) == (True, True)
    designed = np.mean(list(design.equilibrium.voltage.values()))
    assert voltage[-1].mean() == pytest.approx(designed, rel=1e-3)

    # The only links of a and c are to b, so they now share through its relay.
    bench.boards["b"].library.gl_node_stop(byref(bench.nodes["b"].node))
    _, current = np.array(bench.run(2.5))[-1].T
    assert (bench.nodes["b"].node.state, current[1]) == (OFF, 0)
    assert current[0] / 20 == pytest.approx(current[2] / 15, abs=0.01)


@pytest.mark.parametrize(("factor", "grows"), [(0.95, True), (1.05, False)])
def test_the_compiled_loop_turns_unstable_at_the_rate_that_the_model_says(
    trio_libraries, factor, grows
):
    design = design_from(TRIO)
    plant, low, high = law_of(design).plant, 300.0, 20_000.0
    for _ in range(10):
        rate = (low * high) ** 0.5
        stable = kept_decay(with_firmware(plant, Firmware(1 / rate))) > 0
        low, high = (low, rate) if stable else (rate, high)
    bench = FirmwareBench(design, trio_libraries, 1 / (factor * rate))
    for name, board in bench.boards.items():
        loop = Plan(design.grid, name, design).local_loop
        run_at_once(board.start(design.equilibrium.command[name], loop))
    current = np.array(bench.run(0.2))[:, :, 1]
    assert (np.ptp(current[-40:], axis=0).max() > 1 or not current[-1].all()) == grows
