"""Grids and designs that many tests use, each designed once."""

import fcntl
import functools
import hashlib
import os
import pickle
import tempfile
from pathlib import Path

from msgspec.structs import replace

from gridloop.configs import load_grid
from gridloop.configs.shipped import shipped
from gridloop.design import design_grid

SIX = shipped("grids")["six-dg"].read_text()
RING = shipped("grids")["ring-230v"].read_text()
SIX_IN_NODE = SIX.replace('local_loop = "converter"', 'local_loop = "node"')

# Slow and patient, so that tests in real time hold on a busy machine.
TRIO = """
name = "trio"
[grid]
voltage = 48.0
[control]
period = 0.05
max_age = 0.25
soft_start = 0.3
local_loop = "converter"
[limits]
device_timeout = 2.0
[links]
forbidden = [["a", "c"]]
[[dg]]
name = "a"
rated_current = 20.0
filter = { resistance = 0.2, inductance = 0.001, capacitance = 0.001 }
load = { resistance = 8.0 }
[[dg]]
name = "b"
rated_current = 10.0
filter = { resistance = 0.25, inductance = 0.0011, capacitance = 0.0009 }
load = { resistance = 10.0, current = 1.0 }
[[dg]]
name = "c"
rated_current = 15.0
filter = { resistance = 0.15, inductance = 0.0009, capacitance = 0.001 }
load = { resistance = 12.0 }
[[line]]
between = ["a", "b"]
resistance = 0.3
[[line]]
between = ["b", "c"]
resistance = 0.4
"""


@functools.cache
def grid_from(text):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "grid.toml"
        path.write_text(text)
        return load_grid(path)


def design_once(grid, method="codesign"):
    """The first test process to ask makes the design, and the others read it."""
    if (folder := os.environ.get("GRIDLOOP_TEST_DESIGNS")) is None:
        return design_grid(grid, method=method)
    name = hashlib.sha256(repr((grid, method)).encode()).hexdigest()
    with Path(folder, name).open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        if stored := file.read():
            return pickle.loads(stored)
        design = design_grid(grid, method=method)
        file.write(pickle.dumps(design))
        return design


@functools.cache
def design_from(text):
    return design_once(grid_from(text))


def varied(name, **control):
    grid = load_grid(name)
    return replace(grid, control=replace(grid.control, **control))


def each_generator(grid, change):
    """With the fields that `change(generator)` returns replaced in every generator."""
    return replace(grid, generators=tuple(replace(dg, **change(dg)) for dg in grid.generators))


@functools.cache
def designed(name, method="codesign", **control):
    return design_once(varied(name, **control), method)
