"""Seeded grids that nobody tuned the design for, as the text of a grid file."""

import math
import random
import tomllib

from msgspec.structs import replace

from gridloop.configs.hardware.profile import load_profile
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.components import Bus, Filter, Line, Load, Pv
from gridloop.configs.microgrid.grid import Control, Generator, Grid, Rating
from gridloop.configs.parsing.schema import convert


def random_grid(seed, count=None, local_loop=None, period=0.02):
    """2 to 20 generators, 12 to 800 V, filters that ring from 50 Hz to 2 kHz."""
    rng = random.Random(seed)

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    count = count or rng.choice([2, 3, 4, 5, 6, 8, 10, 12, 16, 20])
    voltage, current = round(between(12, 800)), between(2, 100)
    base = voltage / current
    ring, impedance = between(65, 1500), base * between(0.05, 0.6)
    loss, line = base * between(0.002, 0.04), base * between(0.004, 0.3)
    resistive, placed = rng.random() < 0.6, rng.random() < 0.7
    local_loop = local_loop or rng.choice(["node", "converter"])
    places = [(rng.uniform(0, 10), rng.uniform(0, 10)) for _ in range(count)]
    # Weak lines carry only what the voltage band allows, so their loads are nearer to the shares.
    unevenness = min(0.5, 0.06 * base / line / count)
    share = rng.uniform(0.3, 0.6)

    text = [
        f'name = "random-{seed}"\n[grid]\nvoltage = {voltage}',
        f'[control]\nperiod = {period}\nlocal_loop = "{local_loop}"',
    ]
    for number, place in enumerate(places, 1):
        rated = current * between(0.45, 2.2)
        omega, ohms = 2 * math.pi * ring * between(0.77, 1.3), impedance * between(0.8, 1.25)
        load = share * rated * (1 + rng.uniform(-unevenness, unevenness))
        part = rng.uniform(0.3, 0.9) if resistive else 0
        text += [
            f'[[dg]]\nname = "dg{number}"\nrated_current = {rated:.4g}',
            f"filter = {{ resistance = {loss * between(0.6, 1.6):.4g}, "
            f"inductance = {ohms / omega:.4g}, capacitance = {1 / (ohms * omega):.4g} }}",
            f"load = {{ current = {load * (1 - part):.5g}"
            + (f", resistance = {voltage / (load * part):.5g} }}" if part else " }"),
        ]
        if placed:
            text.append(f"position = [{place[0]:.2f}, {place[1]:.2f}]")
    for one, other in _lines(places, rng):
        text.append(
            f'[[line]]\nbetween = ["dg{one + 1}", "dg{other + 1}"]\n'
            f"resistance = {line * between(0.6, 1.6):.4g}"
        )
    return "\n".join(text) + "\n"


def parsed_grid(seed, count=None, local_loop=None, period=0.02):
    """With its profile, as `load_grid` gives it. Otherwise each use would read that file again."""
    grid = convert(tomllib.loads(random_grid(seed, count, local_loop, period)), Grid, "random")
    return replace(grid, profiles={"gridloop-sim": load_profile("gridloop-sim")})


def large_grid(count, local_loop="converter"):
    """Rows of 25 generators at 400 V, with cross lines. A larger one starts with a smaller one."""
    rng, lines = random.Random("large"), []
    text = [f'name = "large"\n[grid]\nvoltage = 400\n[control]\nlocal_loop = "{local_loop}"']
    for k in range(count):
        rated = rng.choice([10, 20, 40])
        text += [
            f'[[dg]]\nname = "dg{k + 1}"\nrated_current = {rated}',
            f"filter = {{ resistance = {rng.uniform(0.1, 0.3):.3f}, inductance = "
            f"{rng.uniform(0.002, 0.004):.4f}, capacitance = {rng.uniform(2e-4, 4e-4):.5f} }}",
            f"load = {{ resistance = {400 / rated / rng.uniform(0.4, 0.6):.1f} }}",
            f"device = {{ port = {5020 + k // 100}, unit = {1 + k % 100} }}",
        ]
        earlier = [k - 1] * (k % 25 > 0) + [k - 25] * (k >= 25 and k % 5 == 0)
        lines += [
            f'[[line]]\nbetween = ["dg{other + 1}", "dg{k + 1}"]\n'
            f"resistance = {rng.uniform(0.1, 0.3):.3f}"
            for other in earlier
        ]
    return "\n".join(text + lines) + "\n"


def bus_grid(seed, count=None, period=0.02):
    """2 to 8 generators on shared and own buses, among up to 8 buses that have none.

    Those have a capacitor, or only a load, or nothing at all. Half of the grids have inductive
    lines, and some have PV.
    """
    rng = random.Random(f"buses {seed}")

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    count = count or rng.randint(2, 8)
    voltage, current = round(between(24, 800)), between(2, 100)
    base, inductive = voltage / current, rng.random() < 0.5
    ring, impedance = 2 * math.pi * between(65, 1500), base * between(0.05, 0.6)
    loss, line = base * between(0.004, 0.04), base * between(0.002, 0.03) / count
    shared = [f"common{k}" for k in range(rng.choice([0, 1, 1, 2]))]
    passive = [f"bus{k}" for k in range(rng.randint(0 if shared else 1, 8))]
    generators = []
    for number in range(1, count + 1):
        omega, ohms = ring * between(0.77, 1.3), impedance * between(0.8, 1.25)
        stage = Filter(loss * between(0.6, 1.6), ohms / omega, 1 / (ohms * omega))
        bus = rng.choice([*shared, *shared, None])
        rated = current * between(0.45, 2.2)
        generators.append(Generator(f"dg{number}", rated, filter=stage, bus=bus))
    amps = rng.uniform(0.3, 0.6) * sum(each.rated_current for each in generators)
    kinds = ["resistance", *rng.choices(["resistance", "current", "power", "pv", None], k=9)]
    buses = []
    for name, kind in zip(shared + passive, kinds, strict=False):
        part = amps / len(shared + passive) * rng.uniform(0.7, 1.3)
        load = {"resistance": voltage / part, "current": part, "power": 0.4 * part * voltage}
        stored = rng.random() < 0.4 or (kind == "power" and inductive)
        buses.append(
            Bus(
                name,
                capacitance=stored * between(0.3, 3) / (impedance * ring),
                load=Load(**{kind: load[kind]}) if kind in load else Load(),
                pv=Pv((kind == "pv") * part * voltage),
            )
        )
    names = [each.name for each in generators if each.bus is None] + shared + passive
    rng.shuffle(names)
    places = [(rng.uniform(0, 10), rng.uniform(0, 10)) for _ in names]
    lines = [
        Line((names[one], names[other]), ohms, inductive * ohms * between(2e-5, 2e-4))
        for one, other in _lines(places, rng)
        for ohms in [line * between(0.6, 1.6)]
    ]
    return Grid(
        Rating(voltage),
        tuple(generators),
        tuple(lines),
        name=f"buses-{seed}",
        control=Control(period, local_loop=rng.choice(["node", "converter"])),
        profiles={"gridloop-sim": load_profile("gridloop-sim")},
        buses=tuple(buses),
    )


def slow_grid(seed, period=0.1, tolerance=0.0):
    """A random grid of up to 12 generators, each with its own refresh and lag from 0 to 1 s."""
    rng = random.Random(f"slow {seed}")
    grid = parsed_grid(seed, rng.choice([2, 3, 3, 4, 5, 6, 8, 12]), period=period)
    generators = tuple(
        replace(each, device=Endpoint(refresh=rng.random(), response_time=rng.random()))
        for each in grid.generators
    )
    return replace(grid, generators=generators, control=replace(grid.control, tolerance=tolerance))


def off_the_file(grid, seed):
    """The grid with each filter, load and line at a random end of its tolerance."""
    rng, tolerance = random.Random(f"off {seed}"), grid.control.tolerance

    def moved(table, *keys):
        values = {key: getattr(table, key) for key in keys if getattr(table, key)}
        factors = {key: 1 + rng.choice([-tolerance, tolerance]) for key in values}
        return replace(table, **{key: values[key] * factors[key] for key in values})

    generators = tuple(
        replace(
            each,
            supply=None,
            filter=moved(each.circuit, "resistance", "inductance", "capacitance"),
            load=moved(each.load, "resistance", "power"),
        )
        for each in grid.generators
    )
    lines = tuple(moved(line, "resistance", "inductance") for line in grid.lines)
    return replace(grid, generators=generators, lines=lines)


def _lines(places, rng):
    """Each bus joins its nearest earlier one, and some the next nearest too."""
    meshed = rng.choice([0, 0.3, 0.6])
    for new in range(1, len(places)):
        nearest = sorted(range(new), key=lambda old: math.dist(places[old], places[new]))
        yield from ((old, new) for old in nearest[: 1 + (rng.random() < meshed)])
