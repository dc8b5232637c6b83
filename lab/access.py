"""Who may connect to a bench's brokers, and what each may read and write."""

import base64
import hashlib
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..configs.microgrid.grid import Grid
from ..configs.parsing.files import slug
from ..protocol.topics import order_topic, topic

_CHANNELS = ("output", "status", "reply")
_ROUNDS = 101  # Mosquitto's own count; the passwords are random, so stretching adds nothing


@dataclass(frozen=True)
class Account:
    """A login with a new random password, and the topics that it may read and write."""

    username: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    password: str = field(default_factory=lambda: secrets.token_hex(24), repr=False)


def node_account(grid: Grid, name: str) -> Account:
    """It may read every output, so that a new design can give it other neighbours."""
    reads = topic(grid.name, "output", None), order_topic(grid.name)
    return Account(f"node-{slug(name)}", reads, _topics_of(grid, [name]))


def bridge_account(grid: Grid, username: str, names: Iterable[str]) -> Account:
    """Another broker speaks only for the nodes that connect to it."""
    return Account(username, (everything(grid),), _topics_of(grid, names))


def operator_account(grid: Grid) -> Account:
    """The only account that may give orders."""
    probes = f"gridloop/{slug(grid.name)}/probe/#"
    return Account("operator", (everything(grid),), (order_topic(grid.name), probes))


def viewer_account(grid: Grid) -> Account:
    """It may only read the nodes' status."""
    return Account("viewer", (topic(grid.name, "status", None),), ())


def everything(grid: Grid) -> str:
    """The filter that matches every topic of this grid."""
    return f"gridloop/{slug(grid.name)}/#"


def password_file(accounts: Iterable[Account]) -> str:
    """The text of Mosquitto's `password_file`, with salted hashes."""
    lines = []
    for account in accounts:
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", account.password.encode(), salt, _ROUNDS)
        hashed = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{account.username}:$7${_ROUNDS}${hashed}\n")
    return "".join(lines)


def access_list(accounts: Iterable[Account]) -> str:
    """The text of Mosquitto's `acl_file`."""
    return "\n".join(
        f"user {account.username}\n"
        + "".join(f"topic read {each}\n" for each in account.reads)
        + "".join(f"topic write {each}\n" for each in account.writes)
        for account in accounts
    )


def _topics_of(grid: Grid, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(topic(grid.name, channel, name) for name in names for channel in _CHANNELS)
