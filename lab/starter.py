"""Writes a commented grid file to start from. As written, it can be designed and simulated."""

import json
import os
from pathlib import Path

from ..configs.errors import InputError
from ..configs.files import write_atomically
from ..configs.profile import Profile, load_profile
from ..configs.shipped import locate, shipped
from ..configs.wiring import DEFAULT_PROFILE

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
# Its device is reached in one of three ways:
#   device = {{ profile = "...", host = "192.0.2.11", port = 502, unit = 1 }}
#   device = {{ profile = "...", transport = "rtu", serial_port = "/dev/ttyUSB0", unit = 1 }}
#   device = {{ profile = "...", transport = "rtu-over-tcp", host = "192.0.2.9", port = 4001 }}
# A meter = {{ ... }} with the same keys measures in the device's place.
# A profile is a file's path from this folder, or one of these:
{profiles}
"""
_GENERATOR = """
[[dg]]
name = "dg{number}"
rated_current = {current:g}  # generators share the load in proportion to this
{stage}
load = {{ resistance = {load:.4g} }}  # at this bus; may also have current and power
device = {{ profile = {profile}, {place}, unit = {unit} }}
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
    serial_port: str | None = None,
) -> None:
    """`profile` is a shipped profile's name, or a path from the current folder."""
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already, and is never overwritten. Choose another name.")
    device = load_profile(profile)
    if not {"command", "voltage"} <= set(device.names):
        raise InputError(
            f"{profile}: does not both measure and take commands. Start from another profile, "
            "and name this one in the file, as a 'device' or a 'meter'."
        )
    if (source := locate(profile, "profiles")) != shipped("profiles").get(profile):
        profile = os.path.relpath(source, path.parent)
    write_atomically(path, _text(generators, voltage, profile, device, serial_port))


def _text(
    count: int, voltage: float | None, reference: str, profile: Profile, serial_port: str | None
) -> str:
    is_supply = any(write.value == "current_limit" for write in profile.start)
    voltage = voltage or (24.0 if is_supply else 48.0)
    current = 4.0 if is_supply else 10.0
    ohms = voltage / current
    period = max(0.1, 0.05 * count) if serial_port else 0.1 if is_supply else 0.02
    if serial_port and profile.baudrate < 38400:
        period *= 4
    text = _HEAD.format(
        voltage=voltage,
        period=period,
        max_age=5 * period,
        command_min=0.8 * voltage,
        command_max=1.2 * voltage,
        under_voltage=0.6 * voltage,
        over_voltage=1.25 * voltage,
        over_current=2.5 * current,
        profiles="\n".join(
            f"#   {name:16} {load_profile(path).description}"
            for name, path in sorted(shipped("profiles").items())
        ),
    )
    for number in range(1, count + 1):
        # A profile with a fixed unit id needs a port for each device.
        port = 5020 if profile.unit is None else 5019 + number
        place = f'host = "127.0.0.1", port = {port}'
        if serial_port:
            place = f'transport = "rtu", serial_port = {_quote(serial_port)}'
        text += _GENERATOR.format(
            number=number,
            current=current,
            stage=_stage(ohms, is_supply),
            load=ohms / (0.4 if number % 2 else 0.6),
            profile=_quote(reference),
            place=place,
            unit=number if profile.unit is None or serial_port else profile.unit,
        )
    text += "\n# The power lines. They must join all generators."
    lines = (_LINE.format(number=k, following=k + 1, resistance=ohms / 10) for k in range(1, count))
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
