"""The campaign's grids. The small ones tick slowly, which makes long faults cheap."""

import functools
from typing import NamedTuple

from gridloop.configs.shipped import shipped
from gridloop.testbed.joining import before_joining
from support.designs import design_once, grid_from


class Site(NamedTuple):
    text: str
    traits: str
    """Words by which a feature or a fault says where it fits."""
    joining: tuple[str, ...] = ()

    @property
    def grid(self):
        return grid_from(self.text)


@functools.cache
def design_of(site):
    method = "modular" if site.joining else "codesign"
    return design_once(before_joining(site.grid, site.joining), method)


def _grid(*tables):
    return "[grid]\nvoltage = 48.0\n[control]\nperiod = 0.1\n" + "\n".join(tables)


def _dg(name, amps, *keys):
    circuit = "filter = { resistance = 0.1, inductance = 0.001, capacitance = 0.001 }"
    return "\n".join(["[[dg]]", f'name = "{name}"', f"rated_current = {amps}", circuit, *keys])


def _load(ohms):
    return f"load = {{ resistance = {ohms} }}"


def _line(one, other, ohms):
    return f'[[line]]\nbetween = ["{one}", "{other}"]\nresistance = {ohms}'


def _pack(charge):
    return f"battery = {{ capacity = 0.6, charge = {charge} }}"


def _one_bus(ohms, *generators):
    bus = f'[[bus]]\nname = "main"\ncapacitance = 0.002\n{_load(ohms)}'
    return _grid(bus, *(_dg(*each, 'bus = "main"') for each in generators))


def _shipped(name):
    return shipped("grids")[name].read_text()


_CHAIN = _grid(
    *(_dg(name, 10, _load(ohms)) for name, ohms in (("a", 10), ("b", 16), ("c", 13))),
    _line("a", "b", 0.05),
    _line("b", "c", 0.1),
)

SITES = {
    "one-bus": Site(_one_bus(4.0, ("a", 15), ("b", 10), ("c", 5)), "plain sinks"),
    "87%-load": Site(_one_bus(1.85, ("a", 25), ("b", 5)), "plain sinks"),
    "stiff-chain": Site(_CHAIN, "plain sinks lines"),
    "ring-230v": Site(_shipped("ring-230v"), "plain sinks lines"),
    "six-dg": Site(_shipped("six-dg"), "plain sinks lines soft"),
    "bench-supplies": Site(_shipped("bench-supplies"), "plain lines"),
    "low-pack": Site(_one_bus(7.0, ("pack", 10, _pack(0.13)), ("gen", 10)), "pack low sinks"),
    "full-pack": Site(_one_bus(12.0, ("pack", 10, _pack(0.92)), ("gen", 10)), "pack full sinks"),
    "growing-chain": Site(_CHAIN, "growing sinks lines", joining=("c",)),
}
