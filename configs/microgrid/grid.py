"""Reads a grid file with its profiles, and offers the tables that it is made of."""

import logging
import os
from pathlib import Path

import msgspec

from ..errors import InputError
from ..hardware.profile import load_profile
from ..hardware.wiring import Endpoint
from ..parsing.schema import convert
from ..parsing.toml_text import read_toml
from ..shipped import locate
from .components import Battery, Bus, Filter, Line, Load, Pv, Supply  # noqa: F401
from .devices import check_devices, rewired
from .grid_tables import (  # noqa: F401
    MAX_AGE_TICKS,
    MAX_BUSES,
    MAX_GENERATORS,
    MAX_LINES,
    Control,
    Generator,
    Grid,
    LimitKeys,
    Limits,
    Rating,
    Topology,
    reachable,
)
from .slips import unit_slips

_MAX_WARNINGS = 10

_log = logging.getLogger(__name__)


def load_grid(reference: str | Path, *, needs_model: bool = True) -> Grid:
    """Read a grid file, or the shipped grid of that name, with the profiles that it names.

    With `needs_model=False` the filters may be left out, as in a design from recorded data.
    """
    path = locate(reference, "grids")
    tree = read_toml(path)
    grid = convert(tree, Grid, str(path), with_units=True)
    slips = list(unit_slips(grid, tree))
    if more := len(slips[_MAX_WARNINGS:]):
        slips[_MAX_WARNINGS:] = [f"{more:,} more values look like that."]
    for slip in slips:
        _log.warning("warning: %s: %s", path, slip)
    profiles = dict(grid.profiles)

    def read_profile(endpoint: Endpoint, place: str) -> None:
        if endpoint.profile not in profiles:
            try:
                profiles[endpoint.profile] = load_profile(endpoint.profile, path.parent)
            except InputError as error:
                raise InputError(f"{place}, profile: {error}") from None

    for number, generator in enumerate(grid.generators, 1):
        place = f"{path}: dg #{number} ({generator.name!r})"
        if needs_model and grid.converter_of(generator).circuit is None:
            raise InputError(
                f"{place}: the key 'filter' is missing. Add it (or 'supply'), or design from "
                "recorded data with --data."
            )
        for endpoint in filter(None, (generator.device, generator.meter)):
            read_profile(endpoint, place)
    for name, endpoint in grid.load_devices.items():
        read_profile(endpoint, f"{path}: {name}, load_device")

    def find_driver(name: str, role: str, endpoint: Endpoint) -> Endpoint:
        """A design is used from other folders, so it gets the file's whole path."""
        if not endpoint.driver_file or Path(endpoint.driver_file).is_absolute():
            return endpoint
        if not os.path.isfile(file := path.parent / endpoint.driver_file):  # noqa: PTH113
            raise InputError(
                f"{path}: {name}, {role}: there is no file {file}. Give the driver's path from "
                "the grid file's folder."
            )
        return endpoint.with_driver_file(file.resolve())

    grid = rewired(msgspec.structs.replace(grid, profiles=profiles), find_driver)
    try:
        check_devices(grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return grid
