"""Where a generator's Modbus devices and the MQTT broker are found."""

from typing import Annotated, Literal

from msgspec import Meta

from .schema import Port, Positive, Table

DEFAULT_PROFILE = "gridloop-sim"

_Host = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.:-]{1,253}\Z")]


class Endpoint(Table, frozen=True):
    """One Modbus device."""

    profile: str = DEFAULT_PROFILE
    transport: Literal["tcp", "rtu", "rtu-over-tcp"] = "tcp"
    host: _Host = "127.0.0.1"
    port: Port = 5020
    unit: Annotated[int, Meta(ge=0, le=255)] | None = None
    """Unset: the profile's unit id, else the generator's place in the file, from 1."""
    serial_port: str | None = None
    baudrate: Annotated[int, Meta(ge=300, le=12_000_000)] | None = None
    parity: Literal["none", "even", "odd"] | None = None
    stop_bits: Literal[1, 2] | None = None
    timeout: Positive | None = None

    def __post_init__(self) -> None:
        if (self.transport == "rtu") != (self.serial_port is not None):
            raise ValueError('transport = "rtu" and serial_port go together. Give both or neither.')


class Broker(Table, frozen=True):
    """An MQTT broker. Credentials never stand here, as the grid is copied into designs."""

    host: _Host = "127.0.0.1"
    port: Port = 1883
    tls: bool = False
