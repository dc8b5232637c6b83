"""What a design needs to know about the generators' devices."""

from collections.abc import Iterator

from ....configs.hardware.profile import Profile, load_profile
from ....configs.hardware.wiring import DeviceTiming
from ....configs.microgrid.devices import device_timing, lacks_gain_registers
from ....configs.microgrid.grid import Grid


def device_profiles(grid: Grid) -> list[Profile]:
    """The profile of the device that takes each generator's commands."""
    names = [generator.device.profile for generator in grid.generators]
    profiles = {name: grid.profiles.get(name) or load_profile(name) for name in set(names)}
    return [profiles[name] for name in names]


def declared_timing(grid: Grid) -> dict[str, DeviceTiming] | None:
    """The generators whose devices are declared slow; None if there are none."""
    timing = {name: device_timing(grid, name) for name in grid.names}
    return {name: each for name, each in timing.items() if each != DeviceTiming()} or None


def unfit_devices(grid: Grid) -> Iterator[str]:
    """Why the grid's devices can't run the local gain where its file says."""
    if grid.control.local_loop != "converter":
        return
    for generator in grid.generators:
        reason = lacks_gain_registers(grid, generator.name)
        if refusal := grid.converter_of(generator).refuses_gain:
            reason = f"{generator.name!r} {refusal}"
        if reason:
            yield f'control.local_loop is "converter", but {reason}. Use local_loop = "node"'
