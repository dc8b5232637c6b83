"""Writes a commented grid file to start from. As written, it can be designed and simulated."""

import json
import os
import re
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from ..configs.errors import InputError
from ..configs.hardware.profile import Profile, load_profile
from ..configs.hardware.scpi import ScpiCommands
from ..configs.hardware.wiring import DEFAULT_PROFILE, UNITS_PER_LINE
from ..configs.microgrid.devices import check_devices
from ..configs.microgrid.grid import Grid
from ..configs.microgrid.tick_budget import shortest_period
from ..configs.parsing.files import write_atomically
from ..configs.parsing.schema import convert
from ..configs.shipped import locate, shipped

_LONGEST_PERIOD = 60  # seconds; the most that a grid file takes
_MODBUS_PORT, _SCPI_PORT = 502, 5025
_HEAD = """\
# A gridloop grid file. SI units throughout: volts, amps, ohms, henries, farads, seconds.
# The circuit values are examples: put in your bench's. Lines that start with "#" and hold a key
# show what else you can set.
name = "bench"

[grid]
voltage = {voltage!r}  # the rated bus voltage
# voltage_band = 0.05  # how far a bus may be from it at the equilibrium, as a fraction

[control]
period = {period:g}  # a node's tick; `gridloop probe` recommends one
max_age = {max_age:g}  # the oldest neighbour message that a node uses
local_loop = "node"  # or "converter", where the device has gain registers
tolerance = 0.1  # the design also holds for filters, loads and lines this far from this file's

# For every generator. One generator can have its own, as limits = {{ ... }}.
[limits]
# command_min = {command_min:.4g}
# command_max = {command_max:.4g}
# under_voltage = {under_voltage:.4g}  # a node trips beyond these
# over_voltage = {over_voltage:.4g}
# over_current = {over_current:.4g}

[broker]
host = "127.0.0.1"
port = 1883
# tls = true  # passwords never stand in this file: see --credentials

# One [[dg]] for each generator. Its output stage is a converter's filter or a bench supply:
#   filter = {{ resistance = 0.1, inductance = 0.001, capacitance = 0.001 }}
#   supply = {{ resistance = 0.05, time_constant = 0.01, capacitance = 0.001, current_limit = 5 }}
# Its device is reached in one of these ways:
#   device = {{ profile = "...", host = "192.0.2.11", port = 502, unit = 1 }}
#   device = {{ profile = "...", transport = "rtu", serial_port = "/dev/ttyUSB0", unit = 1 }}
#   device = {{ profile = "...", transport = "rtu-over-tcp", host = "192.0.2.9", port = 4001 }}
#   device = {{ profile = "scpi-supply", transport = "scpi", host = "192.0.2.12", port = 5025 }}
#   device = {{ profile = "scpi-supply", transport = "scpi", serial_port = "/dev/ttyUSB0" }}
# A meter = {{ ... }} with the same keys measures in the device's place.
# The keys refresh and response_time say how slow a device is, in place of its profile's figures.
# `gridloop probe FILE --step VOLTS --save COPY` measures them.
# It has a bus of its own, unless it names a [[bus]], which may hold any number of generators:
#   bus = "main"
# It may have a battery behind it (ampere-hours, and the fraction that it holds at the start):
#   battery = {{ capacity = 40.0, charge = 0.8 }}
# A [[dg]] or a [[bus]] may have PV, which feeds in these watts outside the sharing:
#   pv = {{ power = {pv_power:.4g} }}
# Either may have an electronic load, which on the bench draws what a scenario's load events add:
#   load_device = {{ profile = "scpi-load", transport = "scpi", host = "192.0.2.21", port = 5025 }}
# A profile is a file's path from this folder, or one of these:
{profiles}
"""
_GENERATOR = """
[[dg]]
name = "dg{number}"
rated_current = {current:g}  # generators share the load in proportion to this
{stage}
{bus_or_load}
device = {{ profile = {profile}, {place} }}
"""
_LOAD = "load = {{ resistance = {ohms:.4g} }}  # at this bus; may also have current and power"
_LOAD_DEVICE = '\nload_device = {{ profile = "scpi-load", transport = "scpi", {place} }}'
_COMMON_BUS = """
# The generators' output resistances alone decide how a difference in their set-points moves the
# currents here, so check them with `gridloop probe FILE --step VOLTS`.
[[bus]]
name = "main"
# capacitance = 0.001  # beside the generators' own
{load}
"""
_LINE = """
[[line]]
between = ["dg{number}", "dg{following}"]
resistance = {resistance:.4g}
"""


def write_starter(
    path: Path,
    generators: int,
    voltage: float | None = None,
    profile: str = DEFAULT_PROFILE,
    serial_ports: Sequence[str] = (),
    *,
    common_bus: bool = False,
    addresses: Sequence[str] = (),
    load_address: str | None = None,
) -> None:
    """`profile` is a shipped profile's name, or a path from the current folder.

    The devices are on TCP, or all on one serial port, or each on its own. The generators form a
    chain of buses, each with a load, or with `common_bus` all feed one. An address is HOST or
    HOST:PORT. The electronic load at `load_address` is on the first generator's bus.
    """
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already, and is never overwritten. Choose another name.")
    device = load_profile(profile)
    if device.is_load:
        raise InputError(
            f"{profile}: is an electronic load's. Start from a supply's profile, and add the load "
            "with --load-address."
        )
    if not {"command", "voltage"} <= set(device.names):
        raise InputError(
            f"{profile}: does not both measure and take commands. Start from another profile, "
            "and name this one in the file, as a 'device' or a 'meter'."
        )
    if (source := locate(profile, "profiles")) != shipped("profiles").get(profile):
        profile = os.path.relpath(source, path.parent)
    if addresses and serial_ports:
        raise InputError("give --address or --serial-port, not both. Mix them in the file.")
    if scpi := device.scpi:
        places = _scpi_places(generators, scpi, serial_ports, addresses)
        is_supply = any("current_limit" in order.quantities for order in scpi.on_start)
    else:
        places = _places(generators, profile, device, serial_ports, addresses)
        is_supply = any(write.value == "current_limit" for write in device.start)
    load_device = load_address and _LOAD_DEVICE.format(place=_address(load_address, _SCPI_PORT))
    period = 0.1 if is_supply or serial_ports else 0.02
    text = partial(_text, voltage, profile, places, is_supply, common_bus, load_device or "")
    draft = convert(tomllib.loads(text(period)), Grid, "init")
    check_devices(draft := replace(draft, profiles={profile: device}))
    period = max(period, shortest_period(draft))
    if period > _LONGEST_PERIOD:
        raise InputError(
            f"these devices need a period of {period:g} s, and the longest is {_LONGEST_PERIOD} s. "
            "Give --serial-port once for each generator."
        )
    write_atomically(path, text(period))


def _address(text: str, usual_port: int) -> str:
    """The keys for HOST or HOST:PORT. With a port, an IPv6 address stands in brackets."""
    parts = re.fullmatch(r"(?:\[([\w.:%-]+)\]|([\w.-]+))(?::(\d{1,5}))?", text, re.ASCII)
    if not parts or not 0 < int(parts[3] or usual_port) < 65536:
        raise InputError(
            f"{text!r} is not an address. Write it as 192.0.2.11, psu:5025 or [fd00::1]:5025."
        )
    return f'host = "{parts[1] or parts[2]}", port = {int(parts[3] or usual_port)}'


def _scpi_places(
    count: int, scpi: ScpiCommands, ports: Sequence[str], addresses: Sequence[str]
) -> list[str]:
    """An instrument for each generator, or one instrument with a channel for each."""
    places = [f"serial_port = {_quote(port)}" for port in ports]
    places += [_address(address, scpi.port) for address in addresses]
    places = places or [f'host = "127.0.0.1", port = {5020 + k}' for k in range(count)]
    if len(places) == 1 and scpi.channels >= count:
        places = [f"{places[0]}, channel = {k}" for k in range(1, count + 1)]
    if not len(places) == len(set(places)) == count:
        option = "--serial-port" if ports else "--address"
        raise InputError(
            f"{option} names {len(set(places))} of the instruments for {count} generators. Give it "
            "once for each, or change --generators."
        )
    return [f'transport = "scpi", {place}' for place in places]


def _places(
    count: int,
    reference: str,
    profile: Profile,
    ports: Sequence[str],
    addresses: Sequence[str] = (),
) -> list[str]:
    """For each generator, the keys that say where its Modbus device is."""
    numbers, unit = range(1, count + 1), profile.unit
    if servers := [_address(address, _MODBUS_PORT) for address in addresses]:
        if len(servers) == len(set(servers)) == count:
            return [f"{server}, unit = {1 if unit is None else unit}" for server in servers]
        if len(servers) > 1 or unit is not None or count > UNITS_PER_LINE:
            raise InputError(
                f"--address names {len(set(servers))} of the devices for {count} generators. Give "
                "it once for each, or change --generators."
            )
        return [f"{servers[0]}, unit = {k}" for k in numbers]
    if not ports:
        # A profile with a fixed unit id needs a port for each device.
        if unit is None:
            places = (divmod(k, UNITS_PER_LINE) for k in range(count))
            return [f'host = "127.0.0.1", port = {5020 + n}, unit = {k + 1}' for n, k in places]
        return [f'host = "127.0.0.1", port = {5019 + k}, unit = {unit}' for k in numbers]
    lines = [f'transport = "rtu", serial_port = {_quote(port)}' for port in ports]
    if len(ports) == len(set(ports)) == count:
        return [f"{line}, unit = {1 if unit is None else unit}" for line in lines]
    if len(ports) > 1:
        raise InputError(
            f"--serial-port names {len(set(ports))} different ports for {count} generators. Give "
            "one port that all share, or one for each."
        )
    if unit != 0:
        if count > UNITS_PER_LINE:
            raise InputError(
                f"one Modbus line holds at most {UNITS_PER_LINE} devices, not {count}. Give "
                "--serial-port once for each generator."
            )
        return [f"{lines[0]}, unit = {k}" for k in numbers]
    # Unit 0 is no address on a shared line, so the devices get this port and those that follow it.
    if not (numbered := re.fullmatch(r"(.*?)(\d{1,3})", ports[0])):
        raise InputError(
            f"{reference}: these devices answer only as unit 0, so they cannot share a line. Give "
            "--serial-port once for each generator."
        )
    following = [f"{numbered[1]}{int(numbered[2]) + k}" for k in range(1, count)]
    return _places(count, reference, profile, [ports[0], *following])


def _text(
    voltage: float | None,
    reference: str,
    places: Sequence[str],
    is_supply: bool,
    common_bus: bool,
    load_device: str,
    period: float,
) -> str:
    """The file's text, with example values that load the generators to half of their ratings."""
    voltage = voltage or (24.0 if is_supply else 48.0)
    current = 4.0 if is_supply else 10.0
    ohms = voltage / current
    text = _HEAD.format(
        voltage=voltage,
        period=period,
        max_age=5 * period,
        command_min=0.8 * voltage,
        command_max=1.2 * voltage,
        under_voltage=0.6 * voltage,
        over_voltage=1.25 * voltage,
        over_current=2.5 * current,
        pv_power=voltage * current / 10,
        profiles="\n".join(
            f"#   {name:20} {load_profile(path).description}"
            for name, path in sorted(shipped("profiles").items())
        ),
    )
    for number, place in enumerate(places, 1):
        load = _LOAD.format(ohms=ohms / (0.4 if number % 2 else 0.6))
        load += load_device * (number == 1)
        text += _GENERATOR.format(
            number=number,
            current=current,
            stage=_stage(ohms, is_supply),
            bus_or_load='bus = "main"' if common_bus else load,
            profile=_quote(reference),
            place=place,
        )
    if common_bus:
        load = _LOAD.format(ohms=2 * ohms / len(places)) + load_device
        return text + _COMMON_BUS.format(load=load)
    text += "\n# The power lines. They must join all buses. A generator stands for its bus."
    numbers = range(1, len(places))
    lines = (_LINE.format(number=k, following=k + 1, resistance=ohms / 10) for k in numbers)
    return text + "".join(lines)


def _stage(ohms: float, is_supply: bool) -> str:
    """An output stage in proportion to the generator's rated voltage over its rated current."""
    common = f"resistance = {ohms / 48:.4g}, capacitance = {0.0048 / ohms:.4g}"
    if is_supply:
        return f"supply = {{ {common}, time_constant = 0.01, current_limit = 5 }}"
    return f"filter = {{ {common}, inductance = {ohms / 4800:.4g} }}"


def _quote(text: str) -> str:
    if not text.isprintable():
        raise InputError(f"{text!r} has characters that a grid file cannot hold. Rename it.")
    return json.dumps(text, ensure_ascii=False)
