"""What a grid file says about each generator's devices, with the defaults filled in."""

from collections import defaultdict

from .errors import InputError
from .grid_tables import Grid
from .profile import load_profile
from .registers import ADDRESSES, DataTable, Quantity
from .wiring import UNITS_PER_LINE, Connection, DeviceTiming, Endpoint

_THIS_MACHINE = ("127.0.0.1", "::1", "localhost")


def connections(grid: Grid, name: str) -> tuple[Connection, Connection | None]:
    """The generator's device, and its meter if it has one."""
    generator = grid.generator(name)

    def resolve(endpoint: Endpoint) -> Connection:
        profile = grid.profiles.get(endpoint.profile) or load_profile(endpoint.profile)
        connection = endpoint.resolve(profile, grid.place(name) + 1)
        if endpoint.address_offset and not all(
            0 <= address < ADDRESSES for _, address in addresses(connection)
        ):
            raise InputError(
                f"{name}: address_offset = {endpoint.address_offset} moves a register of "
                f"{endpoint.profile!r} out of its table. Correct the offset."
            )
        return connection._replace(shared=grid.devices_per_line[endpoint.bus] > 1)

    device, meter = resolve(generator.device), generator.meter and resolve(generator.meter)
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


def device_timing(grid: Grid, name: str) -> DeviceTiming:
    """The declared times: the refresh of whatever measures, and the converter's response."""
    device, meter = connections(grid, name)
    measuring = meter or device
    refresh, response_time = measuring.endpoint.refresh, device.endpoint.response_time
    return DeviceTiming(
        measuring.profile.refresh if refresh is None else refresh,
        device.profile.response_time if response_time is None else response_time,
    )


def command_lags(grid: Grid, name: str) -> bool:
    """Whether a command only reaches the generator's device with the next read, by function 23."""
    return bool(connections(grid, name)[0].profile.command_lag)


def quantities(grid: Grid, name: str) -> dict[Quantity, float]:
    """The values that a profile can take from the grid file."""
    generator = grid.generator(name)
    limits, supply = grid.limits_of(generator), generator.supply
    return {
        "watchdog_time": max(1.0, 10 * grid.control.period),
        "current_limit": supply.current_limit if supply else generator.rated_current,
        "over_voltage": limits.over_voltage,
        "over_current": limits.over_current,
    }


def lacks_gain_registers(grid: Grid, name: str) -> str | None:
    """Why that generator's device cannot run the local gain itself; None if it can."""
    device, _ = connections(grid, name)
    if device.profile.has_local_loop:
        return None
    return f"{name!r} has the profile {device.endpoint.profile!r}, which has no gain registers"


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


def _require_own_addresses(grid: Grid, devices: dict[str, Connection]) -> None:
    lines = defaultdict[str, dict[int, list[str]]](dict)
    for name, device in devices.items():
        endpoint, units = device.endpoint, lines[device.endpoint.bus]
        earlier = units.setdefault(device.unit, [])
        numbered = endpoint.unit is None and device.profile.unit is None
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
                        "unit or address_offset."
                    )
        earlier.append(name)


def addresses(connection: Connection) -> set[tuple[DataTable, int]]:
    """Every register and bit of the device that its profile names."""
    spans = map(connection.profile.span, connection.profile.registers)
    offset = connection.endpoint.address_offset
    return {(table, address + offset) for table, span in spans for address in span}
