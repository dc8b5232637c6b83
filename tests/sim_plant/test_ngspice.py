"""The same circuit and load step in ngspice. Run with -s to see the differences."""

import subprocess
from itertools import zip_longest

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.grid import load_grid
from gridloop.configs.plant_effects import GeneratorEffects, LoadStep, PlantEffects, Saturation
from gridloop.configs.signals import LocalLoop
from gridloop.sim_plant.plant import Plant
from support.circuits import readings, ring, with_power, with_supplies

SIX = load_grid("six-dg")
INDUCTIVE = replace(SIX, lines=tuple(replace(line, inductance=2e-4) for line in SIX.lines))
NO_LOOP = LocalLoop(0.0, 0.0, 0.0, 0.0)
LOOP = LocalLoop(-0.5, -0.4, 48.0, 6.0)
TIGHT = Saturation(voltage_min=46.5, voltage_max=49.0, current_min=0.0, current_max=13.0)

CASES = {
    "linear": (SIX, NO_LOOP, Saturation(), LoadStep(0.002, "dg4", 5.0)),
    "local loop, inductive lines": (INDUCTIVE, LOOP, Saturation(), LoadStep(0.002, "dg4", 5.0)),
    "constant power": (with_power(SIX, 150), NO_LOOP, Saturation(), LoadStep(0.002, "dg4", 5, 400)),
    "all effects": (with_power(INDUCTIVE, 60), LOOP, TIGHT, LoadStep(0.002, "dg4", 9.0, 200.0)),
    "supplies": (with_supplies(ring(4)), NO_LOOP, Saturation(), LoadStep(0.002, "g1", -14.0)),
    "collapse": (with_supplies(ring(3)), NO_LOOP, Saturation(), LoadStep(0.002, "g1", 40.0, 600.0)),
    "800 V, 2 kHz": (
        with_power(ring(3, 800, 2000, resistive=False), 1500),
        NO_LOOP,
        Saturation(current_min=0.0, current_max=14.0),
        LoadStep(0.0002, "g1", 6.0, 2000.0),
    ),
    "lag, local loop": (INDUCTIVE, LOOP, TIGHT, LoadStep(0.002, "dg4", 5.0, 100.0)),
    "lag, supplies": (with_supplies(ring(4)), NO_LOOP, Saturation(), LoadStep(0.02, "g1", 2.0)),
}
# For each generator in turn: its response time, and the volts by which its command steps.
LAGS = {
    "lag, local loop": [(0.01, 2.0), (0.0, -1.0), (0.004, -3.0), (0.01, 0.0)],
    "lag, supplies": [(0.2, 3.0), (0.2, -2.0), (0.05, 1.0)],
}


def netlist(grid, loop, limits, step, duration, lags):
    """Real R, L and C. A current limit is a steep series resistance beyond it.

    A set-point lags through an RC divider of its own.
    """
    volts, cards = grid.rating.voltage, ["plant"]
    for dg, (lag, rise) in zip_longest(grid.generators, lags, fillvalue=(0.0, 0.0)):
        n, stage, load = dg.name, dg.circuit, dg.load
        low, high = (0.0, dg.supply.current_limit) if dg.supply else (-1e6, 1e6)
        if limits.current_max:
            low, high = limits.current_min, limits.current_max
        k_v, k_i, v_0, i_0 = loop
        demand = f"v(u{n}) + ({k_v})*(v({n})-{v_0}) + ({k_i})*(i(V{n})-{i_0})"
        applied = f"min(max({demand}, {limits.voltage_min or -1e6}), {limits.voltage_max or 1e6})"
        excess = f"max(i(V{n})-{high}, 0) + min(i(V{n})-({low}), 0)"
        stepped = f"v(step)*{int(n == step.dg)}"
        current = f"({load.current} + {stepped}*({step.add_current}))"
        power = f"({load.power} + {stepped}*{step.add_power})"
        cards += [
            f"Bc{n} c{n} 0 V = {volts} + v(step)*({rise})",
            f"Rc{n} c{n} u{n} 1",
            f"Cc{n} u{n} 0 {lag}",
            f"Bs{n} s{n} 0 V = {applied} - {5e3 * volts}*({excess})",
            f"V{n} s{n} a{n} 0",
            f"R{n} a{n} b{n} {stage.resistance}",
            f"L{n} b{n} {n} {stage.inductance}",
            f"C{n} {n} 0 {stage.capacitance}",
            f"Rl{n} {n} 0 {load.resistance or 1e12}",
            f"Bi{n} {n} 0 I = {current} * min(v({n})/{0.05 * volts}, 1)",
            f"Bp{n} {n} 0 I = {power} * v({n}) / max(v({n}), {0.5 * volts})^2",
            f".nodeset v({n})={volts}",
        ]
    for k, line in enumerate(grid.lines):
        one, other = line.between
        cards += [f"Rx{k} {one} x{k} {line.resistance}", f"Lx{k} x{k} {other} {line.inductance}"]
    probes = [f"v({n})" for n in grid.names] + [f"i(V{n})" for n in grid.names]
    cards += [
        f"Vstep step 0 PWL(0 0 {step.at} 0 {step.at + 1e-9} 1)",
        ".options method=gear reltol=1e-6",
        f".control\nset wr_singlescale\ntran {duration / 2e4} {duration} 0 {duration / 2e4}",
        f"wrdata out.txt {' '.join(probes)}\nquit\n.endc\n.end\n",
    ]
    return "\n".join(cards)


@pytest.mark.needs("ngspice")
@pytest.mark.parametrize("case", CASES)
def test_the_plant_agrees_with_ngspice_to_a_thousandth_of_rated_values(case, tmp_path):
    grid, loop, limits, step = CASES[case]
    duration, lags = 20 * step.at, LAGS.get(case, [])
    (tmp_path / "plant.cir").write_text(netlist(grid, loop, limits, step, duration, lags))
    subprocess.run(["ngspice", "-b", "plant.cir"], cwd=tmp_path, check=True, capture_output=True)
    spice = np.loadtxt(tmp_path / "out.txt")
    assert spice[-1, 0] == pytest.approx(duration)

    own = [GeneratorEffects(grid.names[k], response_time=lag) for k, (lag, _) in enumerate(lags)]
    plant = Plant(grid, PlantEffects(saturation=limits, generators=tuple(own)))
    for converter in plant.converters:
        converter.set_local_loop(loop)
    plant.advance(0.5)
    plant.begin([step])
    times, ours = np.sort(np.random.default_rng(0).uniform(0, duration, 60)), []
    for time in times:
        if time > step.at:
            plant.advance(0.5 + step.at)
            for converter, (_, rise) in zip(plant.converters, lags, strict=False):
                converter.set_command(grid.rating.voltage + rise)
        plant.advance(0.5 + time)
        ours.append(readings(plant).ravel())

    theirs = np.array([np.interp(times, spice[:, 0], column) for column in spice.T[1:]]).T
    rated = [grid.rating.voltage] * len(grid.names) + [g.rated_current for g in grid.generators]
    difference = np.abs((np.array(ours) - theirs) / rated).max()
    print(f"{case}: {difference:.1e} of rated")
    assert difference < 1e-3
    assert np.ptp(theirs / rated, axis=0).max() > 0.2
