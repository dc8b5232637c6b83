"""Holds a design's wiring, which its seal leaves out, against what it was verified for."""

from collections.abc import Iterable, Iterator

from msgspec.structs import asdict

from ..errors import GridloopError
from ..microgrid.devices import command_lags, device_timing, lacks_gain_registers
from ..microgrid.grid import Grid
from .design_file import Design


def unverified_wiring(design: Design, grid: Grid, name: str) -> Iterator[str]:
    """Each way in which the generator's devices in `grid` are slower than the design allows."""
    for key, declared in asdict(device_timing(grid, name)).items():
        if declared > (verified := getattr(design.timing_of(name), key)):
            yield f"{name} has a {key} of {declared:g} s, but was verified for {verified:g} s"
    if command_lags(grid, name) and not design.allows_late_commands(name):
        yield (
            f"{name} has the profile {grid.generator(name).device.profile!r}, whose function 23 "
            "sends each command a tick later than was verified"
        )


def require_verified_wiring(design: Design, grid: Grid, names: Iterable[str], source: str) -> None:
    """Refuse to run the design on these generators' devices in `grid`, unless it covers them."""
    for name in names:
        problems = list(unverified_wiring(design, grid, name))
        in_converter = design.grid.control.local_loop == "converter"
        if in_converter and (lack := lacks_gain_registers(grid, name)):
            problems.append(f"it runs a gain in the converter, but {lack}")
        if problems:
            raise GridloopError(
                f"{source}: {'; '.join(problems)}. Put this wiring in the grid file and run "
                "`gridloop design` again."
            )
