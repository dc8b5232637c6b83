"""Which address a deployed broker binds, and whether its clients can reach it there."""

import ipaddress
import re

from ..configs.errors import InputError
from ..configs.hardware.wiring import Broker
from ..configs.microgrid.grid import Grid

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def bound_address(broker: Broker, listen: str | None) -> str | None:
    """What the broker binds; None for all addresses of its machine.

    A name is not bound unasked: on its own machine, Debian resolves it to 127.0.1.1.
    """
    if listen is not None:
        return listen
    return broker.host if _address(broker.host) or is_loopback(broker.host) else None


def check_listen(grid: Grid, listen: str) -> None:
    """Refuse a `--listen` with which some broker could not start, or could not be reached."""
    address = _address(listen)
    if not address and not re.fullmatch(r"(?![\d.]+$)\w[\w.-]*", listen, re.ASCII):
        raise InputError(
            f"--listen {listen!r}: give an address or a host name, without a port or a zone."
        )
    hosts = list(dict.fromkeys(broker.host for broker in grid.brokers))
    if not (address and address.is_unspecified):
        if len(hosts) > 1 and not all(map(is_loopback, hosts)):
            raise InputError(
                f"--listen {listen}: one address cannot serve the brokers on {', '.join(hosts)}. "
                "Leave it out, or give 0.0.0.0 or :: for all addresses."
            )
        return
    for host in hosts:
        if (own := _address(host)) and own.version != address.version:
            raise InputError(
                f"--listen {listen} takes only IPv{address.version}, but clients connect to "
                f"{host}. Leave it out, or give {'0.0.0.0' if own.version == 4 else '::'}."
            )


def listener_notes(grid: Grid, listen: str | None) -> list[str]:
    """What the user must know about who can reach each broker."""
    notes = []
    for host in dict.fromkeys(broker.host for broker in grid.brokers):
        bound = bound_address(Broker(host), listen)
        address = _address(bound or "")
        if is_loopback(host):
            notes.append(
                f"The broker's host is {host}, so every node must run on the broker's machine. "
                "For several machines, give its address under [broker] in the grid file."
            )
        elif bound is None:
            notes.append(
                f"The broker {host} is given by name, so it listens on every address of its "
                "machine. Give --listen ADDRESS to narrow that."
            )
        elif is_loopback(bound) and not (address and address.is_unspecified):
            notes.append(
                f"--listen {bound} is a loopback address, so clients cannot reach the broker at "
                f"{host} unless you forward its port."
            )
        elif address is None:
            notes.append(
                f"--listen {bound} is a name, which the broker's machine may resolve to a loopback "
                "address, as Debian does with its own name. An address is safer."
            )
        elif not address.is_unspecified and _address(host) not in (None, address):
            notes.append(
                f"The broker listens on {bound}, but clients connect to {host}. That works only "
                "if you forward its port."
            )
    return notes


def _address(text: str) -> _Address | None:
    try:
        return None if "%" in text else ipaddress.ip_address(text)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    """Whether a client that connects to this host reaches its own machine."""
    address = _address(host)
    return address.is_loopback or address.is_unspecified if address else host.lower() == "localhost"
