"""The set-point's lag and held readings."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.linalg import expm

from gridloop.configs.experiments.plant_effects import GeneratorEffects, PlantEffects, Sensor
from gridloop.configs.hardware.signals import LocalLoop
from gridloop.configs.hardware.wiring import DeviceTiming, Endpoint
from gridloop.sim_plant.plant import Plant
from support.circuits import linear_system, readings, recorded, rest_state, ring

GRID = ring(3)


def declared(**times):
    slow = (replace(dg, device=Endpoint(**times)) for dg in GRID.generators)
    return replace(GRID, generators=tuple(slow))


def lagging_system(grid, commands, loops, lag):
    """`linear_system` with the set-points as states, between the circuit's and the constant."""
    size = len(commands)
    system = np.insert(linear_system(grid, [0.0] * size, loops), [-1] * size, 0, axis=0)
    system = np.insert(system, [-1] * size, 0, axis=1)
    for k, dg in enumerate(grid.generators):
        system[size + k, 2 * size + k] = 1 / dg.circuit.inductance
        system[2 * size + k, [2 * size + k, -1]] = -1 / lag, commands[k] / lag
    return system


OVERDAMPED = ring(3, line_ohms=0.01)
RESONANT = -1 / np.linalg.eigvals(linear_system(OVERDAMPED, [48.0] * 3)[:-1, :-1]).real.min()


@pytest.mark.parametrize(
    ("grid", "lag", "gain"),
    [(GRID, 0.2, -0.3), (GRID, 1e-6, -0.3), (GRID, 60.0, -0.3), (OVERDAMPED, RESONANT, 0.0)],
    ids=["slow", "quick", "longest", "at a rate of the circuit"],
)
def test_the_command_lags_exactly_and_the_local_loop_does_not(grid, lag, gain):
    plant, random = Plant(grid, PlantEffects(response_time=lag)), np.random.default_rng(2)
    state = rest_state(lagging_system(grid, [48.0] * 3, None, lag))
    for step in random.uniform(0, 0.05, 20):
        commands = random.uniform(46, 50, 3).tolist()
        loops = [LocalLoop(gain, gain, volts, 5.0) for volts in random.uniform(47, 49, 3)]
        for converter, command, loop in zip(plant.converters, commands, loops, strict=True):
            converter.set_command(command)
            converter.set_local_loop(loop)
        plant.advance(plant.time + step)
        state = expm(lagging_system(grid, commands, loops, lag) * step) @ state
        assert readings(plant).ravel() == pytest.approx(state[:6], abs=5e-6)


def test_a_converter_that_was_off_starts_from_its_command():
    plants = Plant(declared(response_time=0.5)), Plant(GRID)
    for plant in plants:
        plant.converters[0].set_enabled(False)
        plant.advance(0.1)
        plant.converters[0].set_command(44.0)
        plant.converters[0].set_enabled(True)
        plant.advance(0.11)
    assert readings(plants[0]) == pytest.approx(readings(plants[1]))


def test_each_device_holds_its_noisy_reading_on_a_clock_of_its_own():
    def changes(seed):
        plant = Plant(declared(refresh=0.1), PlantEffects(Sensor(voltage_noise=0.1)), seed=seed)
        seen = []
        for tick in range(1500):
            plant.advance(tick / 1000)
            seen.append(readings(plant)[0])
        return [np.flatnonzero(column).tolist() for column in np.diff(seen, axis=0).T]

    found = changes(0)
    assert all(set(np.diff(ticks)) <= {99, 100} and len(ticks) >= 14 for ticks in found)
    assert len({ticks[0] for ticks in found}) == 3
    assert any(99 in np.diff(ticks) for ticks in found)
    assert found == changes(0) != changes(1)


def test_a_held_reading_is_a_past_truth_but_the_output_flag_is_fresh():
    plant, rows = recorded(declared(refresh=30.0))
    converter = plant.converters[0]
    converter.set_enabled(False)
    plant.advance(0.1)
    assert converter.measure() == pytest.approx((*rows[0][1:3], False, False, None))
    assert rows[-1][2] == 0 < rows[0][2]
    plant.advance(30.0)
    assert converter.measure().current == 0


def test_the_scenario_overrides_the_wiring_even_with_zero():
    grid = declared(refresh=0.6, response_time=0.2)
    own = GeneratorEffects("g0", Sensor(refresh=0.0), response_time=0.0)
    effects = PlantEffects(generators=(own,), response_time=0.4)
    assert PlantEffects().timing(grid, "g0") == DeviceTiming(0.6, 0.2)
    assert effects.timing(grid, "g0") == DeviceTiming(0.0, 0.0)
    assert effects.timing(grid, "g1") == DeviceTiming(0.6, 0.4)

    plants = Plant(grid, PlantEffects(Sensor(refresh=0.0), response_time=0.0)), Plant(GRID)
    for plant in plants:
        plant.converters[0].set_command(49.0)
        plant.advance(0.01)
    assert (readings(plants[0]) == readings(plants[1])).all()
