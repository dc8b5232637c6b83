"""Where a grid's devices and the MQTT broker are found."""

import os
import re
import zlib
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta
from msgspec.structs import fields, replace

from ..parsing.schema import Port, Table
from .profile import Baudrate, Delay, Parity, Profile, Timeout, Unit

DEFAULT_PROFILE = "gridloop-sim"
UNITS_PER_LINE = 247  # the unit ids that one Modbus line can address
_TIMEOUTS = {"tcp": 0.25, "scpi": 0.5}
WireProtocol = Literal["modbus-tcp", "modbus-rtu", "scpi", "own"]
_PROTOCOLS: dict[str, WireProtocol] = {
    "tcp": "modbus-tcp",
    "rtu": "modbus-rtu",
    "rtu-over-tcp": "modbus-rtu",
    "scpi": "scpi",
}
_DRIVER = re.compile(r"[^\x00-\x1f]+:\w{1,100}|[\w.-]{1,100}")
_DRIVER_KEYS = ("driver", "options", "timeout", "refresh", "response_time")

_Host = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.:-]{1,253}(%[A-Za-z0-9_.-]{1,64})?\Z")]
"""A name or an address. An IPv6 address may end in its zone, as in fe80::1%eth0."""


class Endpoint(Table, frozen=True):
    """One device. What is left unset comes from its profile."""

    profile: str = DEFAULT_PROFILE
    transport: Literal["tcp", "rtu", "rtu-over-tcp", "scpi"] = "tcp"
    """The file's one word for `wire` and `protocol`."""
    host: _Host = "127.0.0.1"
    port: Port = 5020
    unit: Unit | None = None
    """Unset: the profile's unit id, else the generator's place in the file, from 1 to 247 and
    then from 1 again."""
    address_offset: Annotated[int, Meta(ge=-65535, le=65535)] = 0
    """Added to every address of the profile."""
    serial_port: Annotated[str, Meta(pattern=r"^[^\x00]{1,1000}\Z")] | None = None
    baudrate: Baudrate | None = None
    parity: Parity | None = None
    stop_bits: Literal[1, 2] | None = None
    timeout: Timeout | None = None
    refresh: Delay | None = None
    response_time: Delay | None = None
    channel: Annotated[int, Meta(ge=1, le=255)] | None = None
    """Which output of an SCPI instrument; unset, the first."""
    driver: Annotated[str, Meta(max_length=1000)] | None = None
    """The user's own code in place of a profile: FILE.py:Class, module:Class or an entry point."""
    options: Annotated[dict[str, bool | int | float | str], Meta(max_length=64)] | None = None
    """For that driver."""

    def __post_init__(self) -> None:
        if self.driver is not None or self.options is not None:
            _require_only_driver(self)
        elif self.transport == "scpi":
            if self.unit is not None or self.address_offset:
                raise ValueError("unit and address_offset are for Modbus. With SCPI, give channel.")
        elif self.channel is not None:
            raise ValueError('channel is for SCPI. Add transport = "scpi", or give unit.')
        elif (self.transport == "rtu") != (self.serial_port is not None):
            raise ValueError(
                'transport = "rtu" and serial_port go together. Give both or neither. SCPI on a '
                'serial port takes transport = "scpi".'
            )
        _require_zone_of_ipv6(self.host)

    @property
    def wire(self) -> Literal["tcp", "serial"]:
        """What carries the bytes from this machine."""
        return "serial" if self.serial_port else "tcp"

    @property
    def protocol(self) -> WireProtocol:
        """What the bytes mean. With "own" only the user's driver knows, and the wire too."""
        return "own" if self.driver else _PROTOCOLS[self.transport]

    @property
    def holds_line(self) -> bool:
        """Whether a request keeps the bus to itself, since a reply doesn't say what it answers."""
        return self.protocol in ("modbus-rtu", "scpi")

    @property
    def bus(self) -> str:
        """What devices have in common when they share a serial line or a server."""
        if self.driver:
            # Without the file's path, which differs between the machines of one bench.
            options = zlib.crc32(repr(sorted((self.options or {}).items())).encode())
            return f"{self.driver.rpartition(':')[2]} {options:08x}"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.serial_port or f"{host}:{self.port}"

    @property
    def driver_file(self) -> str | None:
        """The path of the user's own driver, if it is a file."""
        source = (self.driver or "").rpartition(":")[0]
        return source if source.endswith(".py") else None

    def with_driver_file(self, path: object) -> "Endpoint":
        """This endpoint, with its driver's class in the file at that path."""
        return replace(self, driver=f"{path}:{(self.driver or '').rpartition(':')[2]}")

    @property
    def real_bus(self) -> str:
        """The same for all links to one serial port, such as those in /dev/serial/by-id."""
        return os.path.realpath(self.serial_port) if self.serial_port else self.bus

    def resolve(self, profile: Profile, number: int) -> "Connection":
        """Fill in what is unset, for the generator at place `number` in the file, from 1."""
        full_lines, place = divmod(number - 1, UNITS_PER_LINE)
        unit = next(unit for unit in (self.unit, profile.unit, place + 1) if unit is not None)
        endpoint = self
        if self.protocol == "scpi":
            unit = self.channel or 1
        elif (
            full_lines and self.unit is None and profile.unit is None and self.bus == Endpoint().bus
        ):
            # The simulator's default address is full, so it goes on at the ports that follow.
            endpoint = replace(self, port=self.port + full_lines, unit=unit)
        line = SerialLine(
            self.baudrate or profile.baudrate,
            self.parity or profile.parity,
            self.stop_bits or profile.stop_bits,
        )
        timeout = self.timeout or profile.timeout or _TIMEOUTS.get(self.transport, 0.15)
        return Connection(endpoint, profile, unit, line, timeout)


class DeviceTiming(Table, frozen=True):
    """How slow a generator's devices may be, in seconds. Either time may also be shorter."""

    refresh: Delay = 0.0
    """Between fresh readings of voltage and current."""
    response_time: Delay = 0.0
    """For the output to cover 63% of a set-point step."""


class SerialLine(NamedTuple):
    """The settings of a serial line with 8 data bits."""

    baudrate: int
    parity: Parity
    stop_bits: int

    def wire_time(self, size: float) -> float:
        """Seconds that `size` bytes take."""
        return size * (9 + (self.parity != "none") + self.stop_bits) / self.baudrate

    @property
    def silence(self) -> float:
        """The pause that ends an RTU frame."""
        return max(self.wire_time(3.5), 0.00175)


class Connection(NamedTuple):
    """An endpoint with its profile, and nothing left unset."""

    endpoint: Endpoint
    profile: Profile
    unit: int
    """The Modbus unit id, or the SCPI channel."""
    line: SerialLine
    timeout: float
    shared: bool = False
    """Whether another device or meter of the grid is on the same line or server."""

    @property
    def timing(self) -> DeviceTiming:
        """Its own declared times: the wiring's, else the profile's."""
        endpoint, profile = self.endpoint, self.profile
        return DeviceTiming(
            profile.refresh if endpoint.refresh is None else endpoint.refresh,
            profile.response_time if endpoint.response_time is None else endpoint.response_time,
        )

    @property
    def summary(self) -> str:
        """How the device is reached, for a listing."""
        endpoint = self.endpoint
        if endpoint.driver:
            return f"driver {endpoint.driver}"
        return f"{endpoint.transport} {self}, profile {endpoint.profile}"

    def __str__(self) -> str:
        if driver := self.endpoint.driver:
            return f"driver {driver.rpartition(':')[2]}"
        if scpi := self.profile.scpi:
            return self.endpoint.bus + f" channel {self.unit}" * (scpi.channels > 1)
        return f"{self.endpoint.bus} unit {self.unit}"


class Broker(Table, frozen=True):
    """An MQTT broker. Credentials never stand here, as the grid is copied into designs."""

    host: _Host = "127.0.0.1"
    port: Port = 1883
    tls: bool = False

    def __post_init__(self) -> None:
        _require_zone_of_ipv6(self.host)
        if self.tls and "%" in self.host:
            raise ValueError(
                f"a certificate cannot name the IPv6 zone of {self.host!r}, so TLS cannot be used "
                "with it. Give the broker an address that is not link-local, or a name."
            )


def _require_only_driver(endpoint: Endpoint) -> None:
    if endpoint.driver is None:
        raise ValueError('options are for a driver of your own. Add driver = "FILE.py:Class".')
    if not _DRIVER.fullmatch(endpoint.driver) or endpoint.driver.endswith(".py"):
        raise ValueError(
            f"driver = {endpoint.driver!r:.80}: write FILE.py:Class, package.module:Class, or the "
            "name of an entry point."
        )
    for key in fields(endpoint):
        if key.name not in _DRIVER_KEYS and getattr(endpoint, key.name) != key.default:
            raise ValueError(
                f"a driver of your own takes no {key.name}. Remove it, or pass it on as "
                f"options = {{ {key.name} = ... }}."
            )


def _require_zone_of_ipv6(host: str) -> None:
    if "%" in host and ":" not in host:
        raise ValueError(f"only an IPv6 address has a zone. Remove the % from {host!r}.")


def os_reason(error: Exception) -> str:
    """The system's short wording for why a port or a connection failed."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if isinstance(number, int) and number > 0 else str(error)
