"""The plant against matrix exponentials, closed forms and Kirchhoff's laws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy.linalg import expm

from gridloop.configs.errors import InputError
from gridloop.configs.experiments.plant_effects import (
    CloseLine,
    Disturb,
    Disturbance,
    GeneratorEffects,
    LineMismatch,
    LoadProfile,
    LoadStep,
    Mismatch,
    OpenLine,
    PlantEffects,
    Plug,
    Saturation,
    Sensor,
    Unplug,
)
from gridloop.configs.hardware.signals import LocalLoop
from gridloop.configs.microgrid.grid import Filter, Generator, Load, load_grid
from gridloop.sim_plant.plant import Plant
from support.circuits import (
    linear_system,
    readings,
    recorded,
    rest_state,
    ring,
    with_power,
    with_supplies,
)


def twins(stage, load):
    """Two equal generators: their line carries nothing, so each is a lone RLC circuit."""
    generators = tuple(Generator(name, 20.0, filter=stage, load=load) for name in ("g0", "g1"))
    return replace(ring(2), generators=generators)


def at_rest(grid):
    state = rest_state(linear_system(grid, [grid.rating.voltage] * len(grid.generators)))
    return state[: 2 * len(grid.generators)].reshape(2, -1)


@pytest.mark.parametrize(
    "grid",
    [
        load_grid("six-dg"),
        ring(2, 12, 2000, period=1e-4),
        ring(5, 800, 50, resistive=False, period=1.0),
        ring(6, line_ohms=1e-5),
        ring(6, 400, 2000, line_lag=1e-4),
        ring(4, line_ohms=1e-3, line_lag=1e-7),
        ring(100),
    ],
    ids=["six-dg", "fast", "slow", "stiff", "inductive", "stiff-inductive", "hundred"],
)
def test_irregular_steps_match_the_matrix_exponential(grid):
    size, volts, random = len(grid.generators), grid.rating.voltage, np.random.default_rng(1)
    plant, commands = Plant(grid), [volts] * size
    state = rest_state(linear_system(grid, commands))
    loops = [LocalLoop(-0.2, -0.01 * volts, volts, 5.0)] * size
    for converter, loop in zip(plant.converters, loops, strict=True):
        converter.set_local_loop(loop)
    for _ in range(20):
        k, step = random.integers(size), grid.control.period * 10 ** random.uniform(-4, 0)
        commands[k] = volts * random.uniform(0.95, 1.05)
        plant.converters[k].set_command(commands[k])
        plant.advance(plant.time + step)
        state = expm(linear_system(grid, commands, loops) * step) @ state
        voltage, current = readings(plant)
        assert voltage == pytest.approx(state[:size], abs=1e-7 * volts)
        assert current == pytest.approx(state[size : 2 * size], abs=1e-7 * 20)


def test_a_critically_damped_filter_follows_its_closed_form():
    plant = Plant(twins(Filter(2.0, 1e-3, 1e-3), Load()))
    for converter in plant.converters:
        converter.set_command(49.0)
    for x in 0.1, 1.0, 3.0:
        plant.advance(x / 1000)
        assert readings(plant)[0] == pytest.approx(49 - (1 + x) * np.exp(-x), abs=1e-6)


def test_rows_fall_on_the_record_interval_with_the_command_that_led_there():
    plant, rows = recorded(ring(2), PlantEffects(record_interval=0.01))
    for tick in range(1, 31):
        plant.advance(plant.time + 0.02)
        plant.converters[1].set_command(48 + tick / 100)
    table = np.array(rows)
    assert table[:, 0] == pytest.approx(np.arange(61) * 0.01)
    assert table[1:, 6] == pytest.approx(48 + np.arange(60) // 2 / 100)
    assert table[-1, [1, 4, 2, 5]] == pytest.approx(readings(plant).ravel())


def test_events_happen_at_exactly_their_time_on_the_scenario_clock():
    grid = ring(3)
    plant = Plant(grid)
    plant.advance(0.37)
    plant.begin([Disturb(0.0, "g0", add_voltage=1.0, add_current=-2.0)])
    assert (readings(plant) - at_rest(grid))[:, 0] == pytest.approx([1, -2])
    plant.schedule([LoadStep(0.00123, "g1", add_current=5.0)])
    plant.advance(0.375)

    system = linear_system(grid, [48] * 3)
    state = expm(system * 0.00123) @ (rest_state(system) + np.array([1, 0, 0, -2, 0, 0, 0]))
    system[1, -1] -= 5 / grid.generators[1].filter.capacitance
    assert readings(plant).ravel() == pytest.approx((expm(system * 0.00377) @ state)[:6])


@pytest.mark.parametrize("lag", [0.0, 1e-3])
def test_an_open_line_is_a_missing_line(lag):
    grid = ring(4, line_lag=lag)
    plant = Plant(grid)
    plant.begin([OpenLine(0.0, ("g1", "g0")), CloseLine(1.0, ("g0", "g1"))])
    plant.advance(0.99)
    assert readings(plant) == pytest.approx(at_rest(replace(grid, lines=grid.lines[1:])))
    plant.advance(2.0)
    assert readings(plant) == pytest.approx(at_rest(grid))


def test_the_others_feed_the_load_of_an_unplugged_generator():
    grid = ring(3, resistive=False)
    plant = Plant(grid)
    plant.begin([Unplug(0.0, "g1"), Plug(1.0, "g1")])
    plant.converters[1].set_enabled(True)
    plant.advance(0.99)
    assert plant.converters[1].measure()[1:] == (0.0, False, False, None)
    assert readings(plant)[1].sum() == pytest.approx(sum(g.load.current for g in grid.generators))
    plant.advance(2.0)
    assert readings(plant) == pytest.approx(at_rest(grid))


def test_a_supply_limits_its_current_and_never_sinks():
    plant, rows = recorded(with_supplies(ring(3)), PlantEffects(record_interval=1e-4))
    plant.converters[0].set_command(55.0)
    plant.converters[1].set_command(20.0)
    plant.advance(0.5)
    high, low, _ = (converter.measure() for converter in plant.converters)
    assert (high.current, high.limited, low.current, low.limited) == (12.0, True, 0.0, False)
    currents = np.array(rows)[:, 2::3]
    assert -1e-6 < currents.min() <= currents.max() < 12 + 1e-6


@pytest.mark.parametrize("grid", [with_power(ring(4), 100), with_supplies(ring(4), 9.0)])
def test_the_start_is_at_rest_with_nonlinear_effects(grid):
    plant = Plant(grid)
    before = readings(plant)
    plant.advance(0.003)
    assert readings(plant) == pytest.approx(before, abs=1e-6)
    loads = [dg.load for dg in grid.generators]
    drawn = (
        v / x.resistance + x.current + x.power / v for v, x in zip(before[0], loads, strict=True)
    )
    assert before[1].sum() == pytest.approx(sum(drawn))


@pytest.mark.parametrize("resistive", [True, False])
def test_a_dead_bus_falls_to_zero_and_comes_back(resistive):
    plant, rows = recorded(with_power(ring(3, resistive=resistive), 40))
    before = readings(plant)
    for enabled, expected in (False, 0 * before), (True, before):
        for converter in plant.converters:
            converter.set_enabled(enabled)
        plant.advance(plant.time + 1)
        assert readings(plant) == pytest.approx(expected, abs=1e-4)
    assert np.array(rows)[:50, 1::3].min() > -1e-9


def test_a_bus_without_resistance_discharges_at_a_constant_rate():
    plant = Plant(twins(Filter(0.1, 1e-3, 1e-2), Load(current=2.0)))
    for converter in plant.converters:
        converter.set_enabled(False)
    plant.advance(0.1)
    assert readings(plant)[0] == pytest.approx(47.8 - 2.0 / 1e-2 * 0.1)


def test_voltage_limits_cap_what_is_applied_but_not_the_register():
    grid = ring(2)
    plant = Plant(grid, PlantEffects(saturation=Saturation(voltage_min=46, voltage_max=50)))
    for commands, applied in ((3e38, 0), (50, 46)), ((47, 49), (47, 49)):
        for converter, command in zip(plant.converters, commands, strict=True):
            converter.set_command(command)
        plant.advance(plant.time + 1)
        assert readings(plant).ravel() == pytest.approx(
            rest_state(linear_system(grid, applied))[:4]
        )
        assert plant.converters[0].setting().command == commands[0]


def test_the_watchdog_switches_off_at_its_deadline_until_enabled_again():
    plant = Plant(ring(2))
    converter = plant.converters[0]
    converter.set_watchdog(0.1)
    for tick in range(1, 11):
        plant.advance(0.09 * tick)
        converter.feed_watchdog()
    plant.advance(0.9999)
    assert converter.measure().enabled
    plant.advance(1.0001)
    converter.feed_watchdog()
    assert converter.measure()[1:] == (0.0, False, False, None)
    converter.set_enabled(True)
    converter.set_watchdog(0)
    plant.advance(3.0)
    assert readings(plant) == pytest.approx(at_rest(ring(2)))


def test_a_refused_value_changes_nothing():
    converter = Plant(ring(2)).converters[0]
    before = converter.setting()
    for setter, value in [
        (converter.set_command, float("nan")),
        (converter.set_watchdog, -1.0),
        (converter.set_local_loop, LocalLoop(1e9, 0, 48, 0)),
        (converter.set_local_loop, LocalLoop(0, 0, float("inf"), 0)),
    ]:
        with pytest.raises(ValueError, match=r"converter|watchdog"):
            setter(value)
    assert converter.setting() == before


def test_sensors_distort_the_reading_and_not_the_record():
    sensor = Sensor(voltage_noise=0.05, voltage_offset=0.3, current_step=0.25)
    plant, rows = recorded(ring(2), PlantEffects(generators=(GeneratorEffects("g0", sensor),)))
    seen = []
    for tick in range(2000):
        plant.advance(tick * 1e-3)
        seen.append(readings(plant))
    seen, true = np.array(seen), at_rest(ring(2))
    assert seen[:, 0, 0].mean() - true[0, 0] == pytest.approx(0.3, abs=0.005)
    assert seen[:, 0, 0].std() == pytest.approx(0.05, rel=0.1)
    assert set(seen[:, 1, 0]) == {round(true[1, 0] * 4) / 4}
    assert seen[-1, :, 1] == pytest.approx(true[:, 1])
    assert rows[-1][1:3] == pytest.approx(true[:, 0])


def test_disturbances_fill_their_bounds_around_zero():
    grid = replace(twins(Filter(1.0, 1e-4, 1e-4), Load()), lines=ring(2, line_ohms=1e9).lines)
    plant, rows = recorded(grid, PlantEffects(disturbance=Disturbance(current=0.5, voltage=2.0)))
    plant.advance(10.0)
    # Each row has settled: the current is w_I, and the voltage is the command + w_V − R · w_I.
    voltage, current = np.array(rows)[1:, 1:3].T
    for drawn, bound in (current, 0.5), (voltage + current - 48, 2.0):
        assert 0.95 * bound < np.abs(drawn).max() <= bound * (1 + 1e-6)
        assert abs(drawn.mean()) < 0.1 * bound


def test_mismatch_is_the_grid_with_other_values():
    told = twins(Filter(0.1, 1e-3, 1e-3), Load(8.0, 2.0))
    true = twins(Filter(0.2, 3e-3, 5e-4), Load(4.0, 4.0, 30.0))
    true = replace(true, lines=(replace(told.lines[0], resistance=1.2, inductance=1e-4),))
    effects = PlantEffects(
        mismatch=Mismatch(resistance=2, inductance=3, capacitance=0.5, load=2, add_power=30),
        line_mismatch=LineMismatch(resistance=1.5, add_inductance=1e-4),
    )
    plants = Plant(told, effects), Plant(true)
    for plant in plants:
        plant.converters[0].set_command(50.0)
        plant.advance(0.004)
    assert readings(plants[0]) == pytest.approx(readings(plants[1]))


def test_a_load_profile_is_a_series_of_load_steps():
    profile = LoadProfile((0.01, 0.025), current=(2.0, -1.0), power=(50.0, 0.0))
    effects = PlantEffects(generators=(GeneratorEffects("g1", load_profile=profile),))
    steps = [LoadStep(0.01, "g1", 2.0, 50.0), LoadStep(0.025, "g1", -3.0, -50.0)]
    runs = recorded(ring(2), effects), recorded(ring(2))
    for (plant, _), events in zip(runs, ([], steps), strict=True):
        plant.advance(0.1)
        plant.begin(events)
        plant.advance(0.2)
    assert runs[0][1] == runs[1][1]
    assert runs[0][1][-1][5] < runs[0][1][0][5] - 0.5


def test_a_seed_fixes_every_bit_whatever_the_order_of_the_converters():
    effects = PlantEffects(
        sensor=Sensor(0.01, 0.01),
        disturbance=Disturbance(0.1),
        mismatch=Mismatch(spread=0.1),
        disturbance_interval=0.1,
    )

    def run(seed, shuffle):
        plant, rows = recorded(ring(6), effects, seed=seed)
        order = np.random.default_rng(shuffle)
        for tick in range(1, 30):
            for k in order.permutation(6):
                converter = plant.converters[k]
                for _ in range(order.integers(1, 3)):
                    voltage = converter.measure().voltage
                converter.set_local_loop(LocalLoop(-0.1 * (tick > k), 0.0, 47 + tick / 50, 0.0))
                converter.set_enabled(tick != 10 + k)
                converter.set_command(48 + 0.01 * (48 - voltage))
            plant.advance(tick * 0.02)
        return rows

    assert run(1, shuffle=1) == run(1, shuffle=2) != run(2, shuffle=1)


@settings(max_examples=25)
@given(
    st.booleans(),
    st.lists(
        st.tuples(
            st.integers(0, 2),
            st.booleans(),
            st.floats(-1e6, 1e6) | st.floats(0, 60),
            st.floats(-50, 50),
            st.floats(-50, 50),
        ),
        max_size=5,
    ),
)
def test_the_state_stays_finite_under_any_settings(supplies, settings):
    grid = with_power(ring(3, resistive=False), 100)
    plant = Plant(with_supplies(grid) if supplies else grid)
    for k, enabled, command, voltage_gain, current_gain in settings:
        plant.converters[k].set_enabled(enabled)
        plant.converters[k].set_command(command)
        plant.converters[k].set_local_loop(LocalLoop(voltage_gain, current_gain, 48.0, 5.0))
        plant.advance(plant.time + 0.02)
    assert np.abs(readings(plant)).max() < 1e6


def test_a_grid_without_filters_cannot_be_simulated():
    with pytest.raises(InputError, match="'g0' has no 'filter'"):
        Plant(twins(None, Load()))
