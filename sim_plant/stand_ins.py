"""What the simulator serves in place of a device that has a user's own driver."""

from msgspec.structs import replace

from ..configs.hardware.profile import LOCAL_LOOP, Profile, load_profile
from ..configs.hardware.wiring import DEFAULT_PROFILE, Endpoint
from ..configs.microgrid.devices import rewired
from ..configs.microgrid.grid import Grid

_CONVERTER, _LOAD = "stand-in", "scpi-load"


def with_stand_ins(grid: Grid) -> Grid:
    """The grid with a Modbus converter or an SCPI load, equally slow, for each such device."""

    def stand_in(_name: str, role: str, at: Endpoint) -> Endpoint:
        if not at.driver:
            return at
        if role == "load_device":
            return Endpoint(_LOAD, "scpi")
        return Endpoint(_CONVERTER, refresh=at.refresh, response_time=at.response_time)

    if (changed := rewired(grid, stand_in)) is grid:
        return grid
    profiles = {_CONVERTER: _plain_converter(), _LOAD: load_profile(_LOAD)}
    return replace(changed, profiles=grid.profiles | profiles)


def _plain_converter() -> Profile:
    """It has no gains, and no watchdog that would make a node's crash look harmless."""
    full, left_out = load_profile(DEFAULT_PROFILE), (*LOCAL_LOOP, "watchdog")
    return replace(
        full,
        registers=tuple(each for each in full.registers if each.name not in left_out),
        start=tuple(write for write in full.start if write.register not in left_out),
    )
