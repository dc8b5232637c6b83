"""What a grid file says about each generator's devices, with the defaults filled in."""

from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

from msgspec.structs import replace

from ..errors import InputError
from ..hardware.profile import OWN_DRIVER, load_profile
from ..hardware.registers import ADDRESSES, Quantity
from ..hardware.wiring import UNITS_PER_LINE, Connection, DeviceTiming, Endpoint
from .components import Bus
from .grid_tables import Generator, Grid

WIRING_KEYS = ("device", "meter", "load_device")
"""The keys under which a generator or a bus has wiring."""

_Owner = TypeVar("_Owner", Generator, Bus)
_THIS_MACHINE = ("127.0.0.1", "::1", "localhost")


def connections(grid: Grid, name: str) -> tuple[Connection, Connection | None]:
    """The generator's device, and its meter if it has one."""
    generator = grid.generator(name)
    number = grid.place(name) + 1
    device = _resolve(grid, name, generator.device, number)
    meter = generator.meter and _resolve(grid, name, generator.meter, number)
    for each in filter(None, (device, meter)):
        if each.profile.is_load:
            raise InputError(
                f"{name}: the profile {each.endpoint.profile!r} is an electronic load's. Name it "
                "under 'load_device'."
            )
    if "command" not in device.profile.names:
        raise InputError(
            f"{name}: the profile {device.endpoint.profile!r} takes no commands. Name it under "
            "'meter', and the converter under 'device'."
        )
    measuring = meter or device
    if "voltage" not in measuring.profile.names:
        raise InputError(
            f"{name}: the profile {measuring.endpoint.profile!r} measures nothing. Add voltage "
            "and current registers to it, or give the generator a 'meter' that has them."
        )
    return device, meter


def load_connections(grid: Grid) -> dict[str, Connection]:
    """The electronic loads, by the name of the generator or the bus that has each."""
    loads = {name: _resolve(grid, name, at, 1) for name, at in grid.load_devices.items()}
    for name, load in loads.items():
        if not (load.profile.is_load or load.endpoint.driver):
            raise InputError(
                f"{name}, load_device: the profile {load.endpoint.profile!r} is not an electronic "
                'load\'s. Give it profile = "scpi-load" and transport = "scpi", or a profile with '
                'kind = "load".'
            )
    return loads


def _resolve(grid: Grid, name: str, endpoint: Endpoint, number: int) -> Connection:
    if endpoint.driver:
        return endpoint.resolve(OWN_DRIVER, number)
    profile = grid.profiles.get(endpoint.profile) or load_profile(endpoint.profile)
    connection, scpi = endpoint.resolve(profile, number), profile.scpi
    if scpi and endpoint.protocol != "scpi":
        raise InputError(
            f'{name}: the profile {endpoint.profile!r} speaks SCPI. Add transport = "scpi".'
        )
    if not scpi and endpoint.protocol == "scpi":
        raise InputError(
            f"{name}: the profile {endpoint.profile!r} speaks Modbus, and the transport is SCPI. "
            'Name a profile such as "scpi-supply", "scpi-meter" or "scpi-load".'
        )
    if scpi and connection.unit > scpi.channels:
        raise InputError(
            f"{name}: channel = {connection.unit}, but the profile {endpoint.profile!r} has "
            f"channels = {scpi.channels}. Correct the channel, or use a profile that can choose it."
        )
    if endpoint.address_offset and not all(
        0 <= address < ADDRESSES for _, address in addresses(connection)
    ):
        raise InputError(
            f"{name}: address_offset = {endpoint.address_offset} moves a register of "
            f"{endpoint.profile!r} out of its table. Correct the offset."
        )
    return connection._replace(shared=grid.devices_per_line[endpoint.bus] > 1)


def device_timing(grid: Grid, name: str) -> DeviceTiming:
    """The declared times: the refresh of whatever measures, and the converter's response."""
    device, meter = connections(grid, name)
    return DeviceTiming((meter or device).timing.refresh, device.timing.response_time)


def command_lags(grid: Grid, name: str) -> bool:
    """Whether a command only reaches the generator's device with the next read, by function 23."""
    return bool(connections(grid, name)[0].profile.command_lag)


def quantities(grid: Grid, name: str) -> dict[Quantity, float]:
    """The values that a profile can take from the grid file."""
    generator = grid.generator(name)
    limits = grid.limits_of(generator)
    return {
        "watchdog_time": max(1.0, 10 * grid.control.period),
        "current_limit": grid.converter_of(generator).current_limit or generator.rated_current,
        "over_voltage": limits.over_voltage,
        "over_current": limits.over_current,
    }


def scpi_quantities(grid: Grid, name: str) -> dict[str, float]:
    """The same for the lines of an SCPI profile, which can also take whole milliseconds."""
    values = quantities(grid, name)
    return dict([*values.items(), ("watchdog_ms", round(1000 * values["watchdog_time"]))])


def lacks_gain_registers(grid: Grid, name: str) -> str | None:
    """Why that generator's device cannot run the local gain itself; None if it can."""
    device, _ = connections(grid, name)
    if device.profile.has_local_loop:
        return None
    if device.endpoint.driver:
        return f"{name!r} has a driver of your own, which takes no gains"
    return f"{name!r} has the profile {device.endpoint.profile!r}, which has no gain registers"


def rewired(grid: Grid, change: Callable[[str, str, Endpoint], Endpoint]) -> Grid:
    """The grid with `change(owner's name, role, endpoint)` for each device, meter and load."""

    def changed(owner: _Owner) -> _Owner:
        wired = {role: at for role in WIRING_KEYS if (at := getattr(owner, role, None))}
        new = {role: change(owner.name, role, at) for role, at in wired.items()}
        return owner if new == wired else replace(owner, **new)

    generators, buses = tuple(map(changed, grid.generators)), tuple(map(changed, grid.buses))
    same = (generators, buses) == (grid.generators, grid.buses)
    return grid if same else replace(grid, generators=generators, buses=buses)


def collide(one: Connection, other: Connection) -> bool:
    """Whether the two name the same registers of the same device."""
    same_device = (one.endpoint.bus, one.unit) == (other.endpoint.bus, other.unit)
    return same_device and not addresses(one).isdisjoint(addresses(other))


def check_devices(grid: Grid) -> None:
    """Refuse devices that cannot do what the grid asks of them."""
    devices = {name: connections(grid, name)[0] for name in grid.names}
    for name, device in devices.items():
        if grid.control.local_loop == "converter" and (lack := lacks_gain_registers(grid, name)):
            raise InputError(f'{lack}. Set control.local_loop = "node".')
        battery, gauges = grid.generator(name).battery, filter(None, connections(grid, name))
        if battery and battery.charge is None and not any(at.profile.gives_charge for at in gauges):
            raise InputError(
                f"{name}: its battery's charge is unknown. Give the fraction at the start as "
                "battery.charge, or use a profile with a 'charge' register."
            )
        watchdog = device.profile.fixed_watchdog
        if watchdog and watchdog < 2 * grid.control.period:
            raise InputError(
                f"{name}: the device's watchdog ({watchdog:g} s) is shorter than two periods. "
                "Shorten control.period."
            )
    _require_own_addresses(grid, devices)
    _require_own_loads(grid, devices)


def _require_own_loads(grid: Grid, devices: dict[str, Connection]) -> None:
    """A load's lines would change a supply's current limit, or another load's current."""
    taken = {(at.endpoint.bus, at.unit): f"the device of {name}" for name, at in devices.items()}
    for name, load in load_connections(grid).items():
        if load.endpoint.driver:
            continue
        if other := taken.get(address := (load.endpoint.bus, load.unit)):
            raise InputError(
                f"{name}, load_device: {load} is also {other}. Give each its own host, port or "
                "channel."
            )
        taken[address] = f"the load_device of {name}"


def _require_own_addresses(grid: Grid, devices: dict[str, Connection]) -> None:
    lines = defaultdict[str, dict[int, list[str]]](dict)
    for name, device in devices.items():
        if device.endpoint.driver:
            continue
        endpoint, units = device.endpoint, lines[device.endpoint.bus]
        earlier = units.setdefault(device.unit, [])
        numbered = endpoint.unit is None and device.profile.unit is None and not device.profile.scpi
        wrapped = numbered and grid.place(name) >= UNITS_PER_LINE
        if len(units) > UNITS_PER_LINE or (wrapped and earlier):
            raise InputError(
                f"{name}: has no unit id of its own on {endpoint.bus}, as one Modbus line holds "
                f"at most {UNITS_PER_LINE} devices. Give it a free unit, or another host, port or "
                "serial_port."
            )
        # A serial port or a loopback address may be another one on each node's own machine.
        if not endpoint.serial_port and endpoint.host not in _THIS_MACHINE:
            for other in earlier:
                if collide(devices[other], device):
                    raise InputError(
                        f"{other} and {name} both command {device}. Give each its own host, port, "
                        + ("or channel." if device.profile.scpi else "unit or address_offset.")
                    )
        earlier.append(name)


def addresses(connection: Connection) -> set[tuple[str, int]]:
    """Every register and bit of the device that its profile names. An SCPI channel is one place."""
    if not connection.profile.registers:
        return {("whole", 0)}
    spans = map(connection.profile.span, connection.profile.registers)
    offset = connection.endpoint.address_offset
    return {(table, address + offset) for table, span in spans for address in span}


def has_watchdog(grid: Grid, name: str) -> bool:
    """Whether the generator's converter switches itself off when its node dies."""
    return connections(grid, name)[0].profile.has_watchdog
