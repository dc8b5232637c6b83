"""A grid and a step of load or PV, run both in ngspice and in the plant."""

import subprocess
from itertools import zip_longest

import numpy as np

from gridloop.configs.experiments.plant_effects import (
    GeneratorEffects,
    PlantEffects,
    PvStep,
    Saturation,
)
from gridloop.configs.hardware.signals import LocalLoop
from gridloop.configs.microgrid.components import Load
from support.circuits import recorded

NO_LOOP = LocalLoop(0.0, 0.0, 0.0, 0.0)
NO_LIMITS = Saturation()


def compare(folder, grid, step, loop=NO_LOOP, limits=NO_LIMITS, lags=()):
    """Every bus's voltage and generator's current in rated values: the plant's, then ngspice's.

    The rows are 60 instants over 20 times `step.at`. `lags` has, for each generator in turn, its
    response time and the volts by which its command steps.
    """
    duration, volts = 20 * step.at, grid.rating.voltage
    (folder / "plant.cir").write_text(_netlist(grid, step, loop, limits, lags, duration))
    subprocess.run(["ngspice", "-b", "plant.cir"], cwd=folder, check=True, capture_output=True)
    spice = np.loadtxt(folder / "out.txt")
    assert np.isclose(spice[-1, 0], duration)

    own = [GeneratorEffects(grid.names[k], response_time=lag) for k, (lag, _) in enumerate(lags)]
    effects = PlantEffects(
        saturation=limits, generators=tuple(own), record_interval=duration / 60.7
    )
    plant, rows = recorded(grid, effects)
    for converter in plant.converters:
        converter.set_local_loop(loop)
    plant.advance(zero := 0.0 if loop == NO_LOOP else 0.5)
    plant.begin([step])
    plant.advance(zero + step.at)
    for converter, (_, rise) in zip(plant.converters, lags, strict=False):
        converter.set_command(volts + rise)
    plant.advance(zero + duration)

    table, end = np.array([row for row in rows if row[0] >= zero]), 1 + 3 * len(grid.names)
    ours = np.hstack([table[:, 1:end:3], table[:, end:], table[:, 2:end:3]])
    theirs = np.array([np.interp(table[:, 0] - zero, spice[:, 0], each) for each in spice.T[1:]]).T
    rated = [volts] * len(grid.generators + grid.buses) + [g.rated_current for g in grid.generators]
    return ours / rated, theirs / rated


def _netlist(grid, step, loop, limits, lags, duration):
    """Real R, L and C. A current limit is a steep series resistance beyond it.

    A set-point lags through an RC divider of its own.
    """
    volts, cards = grid.rating.voltage, ["plant"]
    node = {
        part.name: getattr(part, "bus", None) or part.name for part in grid.generators + grid.buses
    }
    for dg, (lag, rise) in zip_longest(grid.generators, lags, fillvalue=(0.0, 0.0)):
        n, bus, stage = dg.name, node[dg.name], dg.circuit
        low, high = (0.0, dg.supply.current_limit) if dg.supply else (-1e6, 1e6)
        if limits.current_max:
            low, high = limits.current_min, limits.current_max
        k_v, k_i, v_0, i_0 = loop
        demand = f"v(u{n}) + ({k_v})*(v({bus})-{v_0}) + ({k_i})*(i(V{n})-{i_0})"
        applied = f"min(max({demand}, {limits.voltage_min or -1e6}), {limits.voltage_max or 1e6})"
        excess = f"max(i(V{n})-{high}, 0) + min(i(V{n})-({low}), 0)"
        cards += [
            f"Bc{n} c{n} 0 V = {volts} + v(step)*({rise})",
            f"Rc{n} c{n} u{n} 1",
            f"Cc{n} u{n} 0 {lag}",
            f"Bs{n} s{n} 0 V = {applied} - {5e3 * volts}*({excess})",
            f"V{n} s{n} a{n} 0",
            f"R{n} a{n} b{n} {stage.resistance}",
            f"L{n} b{n} {bus} {stage.inductance}",
            f"C{n} {bus} 0 {stage.capacitance}",
        ]
    cards += [f"C{bus.name} {bus.name} 0 {bus.capacitance}" for bus in grid.buses]
    for part in grid.generators + grid.buses:
        cards += _loads(part, node[part.name], step, volts)
    for k, line in enumerate(grid.lines):
        one, other = (node[name] for name in line.between)
        cards += [f"Rx{k} {one} x{k} {line.resistance}", f"Lx{k} x{k} {other} {line.inductance}"]
    probes = [f"v({bus})" for bus in node.values()] + [f"i(V{n})" for n in grid.names]
    cards += [
        f"Vstep step 0 PWL(0 0 {0.9999 * step.at} 0 {1.0001 * step.at} 1)",
        ".options method=gear reltol=1e-6 abstol=1e-8 vntol=1e-5",
        f".control\nset wr_singlescale\ntran {duration / 2e4} {duration} 0 {duration / 2e4}",
        f"wrdata out.txt {' '.join(probes)}\nquit\n.endc\n.end\n",
    ]
    return "\n".join(cards)


def _loads(part, bus, step, volts):
    """The load and the PV of one generator or [[bus]], as the manual describes them."""
    n, load, v, added, pv = part.name, part.load, f"v({bus})", Load(), f"{part.pv.power}"
    if isinstance(step, PvStep):
        pv += f" + v(step)*({step.power - part.pv.power})" * (step.bus == n)
    elif step.place == n:
        added = Load(None, step.add_current, step.add_power)
    current = f"({load.current} + v(step)*({added.current}))"
    power = f"({load.power} + v(step)*({added.power}))"
    curtailed = f"({1.35 * volts} - {v}) / {0.05 * volts * 1.3 * volts}"
    return [
        f"Rl{n} {bus} 0 {load.resistance or 1e7}",
        f"Bi{n} {bus} 0 I = {current} * min({v}/{0.05 * volts}, 1)",
        f"Bp{n} {bus} 0 I = {power} * {v} / max({v}, {0.5 * volts})^2",
        f"Bv{n} 0 {bus} I = ({pv}) * max(min(1/max({v}, {0.5 * volts}), {curtailed}), 0)",
        f".nodeset {v}={volts}",
    ]
