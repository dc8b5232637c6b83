"""Shared buses, passive buses and PV, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gridloop.configs import InputError
from gridloop.configs.experiments.plant_effects import (
    BusEffects,
    CloseLine,
    LoadProfile,
    LoadStep,
    Mismatch,
    OpenLine,
    PlantEffects,
    PvProfile,
    PvStep,
    Saturation,
    Unplug,
)
from gridloop.configs.microgrid.components import Bus, Filter, Line, Load, Pv
from gridloop.configs.microgrid.grid import Generator, Grid, Rating
from gridloop.sim_plant.plant import Plant
from support.circuits import feeder, readings, recorded, with_supplies
from support.random_grids import bus_grid

STAGE = Filter(0.1, 2e-4, 2e-3)


def radial(far, inductance=0.0):
    """48 V behind 0.5 Ω in all, with a bare junction on the way to `far`."""
    lines = Line(("a", "junction"), 0.1, inductance), Line(("junction", "far"), 0.3, inductance)
    return Grid(
        Rating(48.0), (Generator("a", 10.0, filter=STAGE),), lines, buses=(Bus("junction"), far)
    )


def constant_power_voltage(watts):
    return 24 + math.sqrt(24**2 - 0.5 * watts)


def test_converters_on_one_bus_share_by_their_resistances():
    generators = tuple(
        Generator(name, 10.0, filter=Filter(ohms, 1e-3, 1e-3), bus="main", load=Load(None, 2.0))
        for name, ohms in [("a", 0.1), ("b", 0.2)]
    )
    plant, rows = recorded(
        Grid(Rating(48.0), generators, buses=(Bus("main", load=Load(None, 5.0)),))
    )
    plant.advance(0.1)
    assert rows[-1] == pytest.approx([0.1, 47.4, 6, 48, 47.4, 3, 48, 47.4])


@pytest.mark.parametrize("capacitance", [0.0, 1e-3])
def test_load_and_pv_events_move_a_bus_to_the_root_of_its_power_flow(capacitance):
    plant, rows = recorded(radial(Bus("far", capacitance, Load(power=200.0))))
    plant.begin([LoadStep(1.0, bus="far", add_power=100.0), PvStep(2.0, "far", 700.0)])
    for time, watts in (0.0, 200), (1.9, 300), (2.9, -400):
        plant.advance(time)
        assert rows[-1][-1] == pytest.approx(constant_power_voltage(watts), rel=1e-6)


def test_a_bus_takes_its_own_mismatch_and_profiles():
    own = BusEffects(
        "far",
        Mismatch(load=1.5),
        LoadProfile((1.0,), power=(50.0,)),
        PvProfile((2.0, 3.0), (500.0, 0.0)),
    )
    grid = radial(Bus("far", load=Load(power=200.0), pv=Pv(100.0)))
    plant, rows = recorded(grid, PlantEffects(buses=(own,)))
    plant.advance(5.0)
    plant.begin(())
    for time, watts in (5.9, 200), (6.9, 250), (7.9, -150), (8.9, 350):
        plant.advance(time)
        assert rows[-1][-1] == pytest.approx(constant_power_voltage(watts), rel=1e-6)


def test_a_bus_that_is_cut_off_is_dead_until_its_line_closes():
    plant, rows = recorded(radial(Bus("far", load=Load(9.5, 1.0), pv=Pv(50.0)), 1e-4))
    plant.begin([OpenLine(0.1, ("a", "junction")), CloseLine(1.0, ("junction", "a"))])
    plant.advance(0.9)
    assert rows[-1][1:] == pytest.approx([48, 0, 48, 0, 0], abs=1e-6)
    plant.advance(2.0)
    assert rows[-1][1:] == pytest.approx(rows[0][1:], rel=1e-6)


def test_a_current_step_behind_inductors_alone_divides_by_their_inverse_inductances():
    """The lines of 0.2 and 0.4 mH take 2 A and 1 A at once, which then charge the capacitors."""
    plant = Plant(feeder(Bus("far"), 2e-4))
    before = readings(plant)[0]
    plant.begin([LoadStep(0.0, bus="far", add_current=3.0)])
    plant.advance(1e-7)
    assert (before - readings(plant)[0]) / 1e-7 == pytest.approx(
        [2 / 1.5e-3] * 2 + [1 / 1e-3], rel=1e-3
    )


def test_constant_power_behind_inductors_without_a_capacitor_is_refused_with_a_remedy():
    with pytest.raises(
        InputError, match=r"bus 'far' has no capacitor.*Give the bus a 'capacitance'"
    ):
        Plant(radial(Bus("far", load=Load(power=200.0)), 1e-4))


@pytest.mark.parametrize(
    ("supplies", "current_min", "watts", "cause"),
    [
        (True, None, 1500.0, "(a cannot sink, b cannot sink, c is off)"),
        (False, -1.0, 1500.0, "(a sinks at most 1 A, b sinks at most 1 A, c is off)"),
        (True, None, 400.0, None),
        (False, None, 3000.0, None),
    ],
)
def test_an_over_voltage_is_put_down_to_pv_only_if_nothing_can_sink_it(
    supplies, current_min, watts, cause
):
    grid, notes = feeder(Bus("far", load=Load(8.0))), []
    plant = Plant(
        with_supplies(grid) if supplies else grid,
        PlantEffects(saturation=Saturation(current_min=current_min)),
        on_row=lambda *_: None,
        on_note=lambda *note: notes.append(note),
    )
    plant.begin([Unplug(0.0, "c"), *(PvStep(at, "far", watts * (at % 2)) for at in (1, 2, 3))])
    plant.advance(4.0)
    assert [time for time, _ in notes] == pytest.approx([1.02, 3.02] if cause else [])
    for _, text in notes:
        assert "PV at far feeds 1500 W, the loads take 480 W" in text
        assert cause in text


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.randoms(use_true_random=False))
def test_after_switching_a_random_grid_comes_to_rest_where_a_fresh_one_starts(seed, random):
    grid = bus_grid(seed)
    bus, line = random.choice(grid.buses), random.choice(grid.lines or [None])
    amps = 0.2 * sum(dg.rated_current for dg in grid.generators)
    watts = amps * grid.rating.voltage
    events = [LoadStep(0.001, bus=bus.name, add_current=amps), PvStep(0.003, bus.name, watts)]
    if line:
        events += [OpenLine(0.002, line.between), CloseLine(0.01, line.between)]
    plant, rows = recorded(grid)
    plant.begin(events)
    plant.advance(3.0)
    changed = replace(bus, load=replace(bus.load, current=bus.load.current + amps), pv=Pv(watts))
    _, fresh = recorded(replace(grid, buses=tuple(changed if b is bus else b for b in grid.buses)))
    assert np.array(rows[-1][1:]) == pytest.approx(fresh[0][1:], rel=1e-4, abs=1e-4 * amps)
