"""Writes everything that a bench's machines need: one folder for each."""

import contextlib
import functools
import importlib.metadata
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import jinja2
from msgspec.structs import replace

from ..configs.designs.design_file import Design
from ..configs.errors import InputError
from ..configs.experiments.run_folder import DESIGN, GRID
from ..configs.hardware.wiring import Broker, Endpoint
from ..configs.microgrid.devices import rewired
from ..configs.microgrid.grid import Grid
from ..configs.microgrid.tick_budget import longest_ticks
from ..configs.parsing.files import claim_folder, read_bytes, write_atomically
from ..configs.parsing.schema import format_json, listed
from ..protocol.wire import MAX_ORDER_BYTES
from . import access
from .access import Account
from .brokers import LARGE, bridges, clients, is_meshed, messages_per_tick, secured
from .certificates import Authority
from .earlier_site import EarlierSite
from .listeners import bound_address, check_listen, listener_notes

_NODE_PACKAGES = {
    *("aiomqtt", "click", "msgspec", "paho-mqtt", "pymodbus", "pyserial", "tomlkit", "uvloop")
}
_MAX_DRIVER_BYTES = 1 << 20
# Newer releases of Mosquitto also object to an access list that everyone can read.
_PRIVATE = {"credentials.toml", "viewer.toml", "passwords", "acl", "server.key", "mosquitto.conf"}
_BUSY_BROKER = 20_000  # messages a second: half of what benchmarks/brokers.py finds for one core
_FIRST_UNPRIVILEGED_PORT = 1024
_STATE_FOLDER = "/var/lib/gridloop"
_HOME_FOLDERS = ("/home", "/root", "/run/user")  # what systemd's ProtectHome hides
_SYSTEMD_TIMEOUT = 90  # its default for starting and for stopping, in seconds


class Bundle(NamedTuple):
    """The files for one machine, by name."""

    folder: str
    purpose: str
    files: dict[str, str | bytes]


def node_requirements() -> list[str]:
    """The part of our dependencies that a node needs."""
    declared = importlib.metadata.requires("gridloop") or []
    return [line for line in declared if re.split(r"[^\w-]", line)[0] in _NODE_PACKAGES]


def deploy(
    grid: Grid,
    design: Design | None,
    out: Path,
    prefix: str,
    listen: str | None,
    keep: EarlierSite | None = None,
) -> list[Bundle]:
    """Write the bundles into the new folder `out`, or nothing if they could not work.

    With `keep`, they have its secrets, and `grid` is as it has placed it.
    """
    _check_prefix(prefix)
    _check_wiring(grid)
    if listen is not None:
        check_listen(grid, listen)
    bundles = list(_Deployment(grid, design, PurePosixPath(prefix), listen, keep).bundles())
    claim_folder(out)
    copies: dict[str | bytes, Path] = {}
    for bundle in bundles:
        for name, content in bundle.files.items():
            path = out / bundle.folder / name
            # A copy of a large design for each node would take gigabytes.
            if name in (DESIGN, GRID) and len(grid.generators) > LARGE:
                if content in copies and _link(path, copies[content]):
                    continue
                copies[content] = path
            write_atomically(path, content, 0o600 if name in _PRIVATE else 0o644)
    return bundles


def deployment_notes(grid: Grid, listen: str | None, design: Design | None = None) -> list[str]:
    """What the user should know about the bundles before installing them."""
    notes = listener_notes(grid, listen)
    if len(grid.brokers) > 1:
        notes.append(
            "A Mosquitto bridge keeps Nagle's delay on what it sends to the grid's broker: some "
            "milliseconds, ten times that of the way back. Allow for it in control.max_age."
        )
    if (rate := messages_per_tick(grid, design) / grid.control.period) > _BUSY_BROKER:
        notes.append(
            f"Warning: the busiest broker must pass {rate:,.0f} messages a second. One Mosquitto "
            f"used a whole core of a virtual machine for about {2 * _BUSY_BROKER:,}, and nodes "
            "whose messages come late stop sharing. Lengthen control.period, or try it first."
        )
    if is_meshed(grid):
        notes.append(
            f"Each of the {len(grid.brokers)} brokers is bridged to every other, so their machines "
            "must all reach each other."
        )
    if own := [name for name in grid.names if _has_own_driver(grid, name)]:
        notes.append(
            f"The nodes of {listed(own)} run a driver of your own. A bundle holds its file, but "
            "nothing that it imports, and no package: install those on the node's machine."
        )
    if len(grid.generators) > LARGE:
        notes.append(
            "The bundles share one copy of the design, by hard links: an edit changes all."
        )
    return notes


def _link(path: Path, original: Path) -> bool:
    """Make `path` a hard link. False where the file system has none."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        path.hardlink_to(original)
        return True
    return False


def _check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"(/[\w.+-]+)+/?", prefix, re.ASCII) or ".." in prefix.split("/"):
        raise InputError(
            f"--prefix {prefix!r}: give an absolute path of letters, digits and ._+-, without '..'."
        )
    if PurePosixPath(prefix).is_relative_to(_STATE_FOLDER):
        raise InputError(
            f"--prefix {prefix!r}: systemd gives everything in {_STATE_FOLDER} to the nodes' "
            "user, the broker's key too. Choose another folder."
        )


def _check_wiring(grid: Grid) -> None:
    for broker in grid.brokers:
        if "%" in broker.host:
            raise InputError(
                f"the broker {broker.host!r} has an IPv6 zone, which a certificate cannot name. "
                "Give it an address that is not link-local, or a name."
            )
    for name in grid.names:
        for port in _serial_ports(grid, name):
            if not port.is_absolute():
                raise InputError(
                    f"{name}: serial_port = {str(port)!r} is relative, and a service starts in "
                    "another folder. Give its absolute path."
                )


class _Deployment:
    def __init__(
        self,
        grid: Grid,
        design: Design | None,
        prefix: PurePosixPath,
        listen: str | None,
        keep: EarlierSite | None,
    ) -> None:
        self._prefix, self._listen = prefix, listen
        self._drivers = defaultdict[str, dict[str, bytes]](dict)
        self._grid = grid = rewired(secured(grid), functools.partial(self._bundle_driver, grid))
        self._authority, self._longest_ticks = keep or Authority(), longest_ticks(grid)
        self._main_file = DESIGN if design else GRID
        self._common = {
            self._main_file: format_json(replace(design, grid=grid) if design else grid),
            "ca.crt": self._authority.certificate,
        }

        def login(account: Account, generator: str | None = None) -> Account:
            return keep.login(account, generator) if keep else account

        self._nodes = {name: login(access.node_account(grid, name), name) for name in grid.names}
        self._operator = login(access.operator_account(grid))
        self._viewer = login(access.viewer_account(grid))
        self._clients = clients(grid)
        self._bridges = [
            (each, login(access.bridge_account(grid, each.name, self._clients[each.source])))
            for each in bridges(grid)
        ]

    def bundles(self) -> Iterator[Bundle]:
        for number, broker in enumerate(self._grid.brokers, 1):
            yield self._broker(number, broker)
        for number, name in enumerate(self._grid.names, 1):
            yield self._node(number, name)
        logins = {"credentials.toml": _login(self._operator), "viewer.toml": _login(self._viewer)}
        yield Bundle("operator", "whoever runs the bench", self._common | logins)

    def _bundle_driver(self, grid: Grid, name: str, role: str, endpoint: Endpoint) -> Endpoint:
        """Copy a node's own driver file into its bundle, and point the wiring there."""
        if role == "load_device" or not endpoint.driver_file:
            return endpoint
        source, files = Path(endpoint.driver_file), self._drivers[name]
        code = read_bytes(source, _MAX_DRIVER_BYTES)
        if files.setdefault(source.name, code) != code:
            raise InputError(f"{name}: two of its drivers are in files {source.name}. Rename one.")
        folder = f"node-{_label(grid.place(name) + 1, name)}"
        return endpoint.with_driver_file(self._prefix / folder / source.name)

    def _broker(self, number: int, broker: Broker) -> Bundle:
        folder, names = f"broker-{number}", self._clients[broker]
        accounts = [self._operator, self._viewer, *(self._nodes[name] for name in names)]
        accounts += [account for bridge, account in self._bridges if bridge.target == broker]
        certificate, key = self._authority.issue(broker)
        configuration = _render(
            "mosquitto.conf",
            broker=broker,
            listen=bound_address(broker, self._listen),
            bridges=[(each, account) for each, account in self._bridges if each.source == broker],
            max_packet=MAX_ORDER_BYTES + 1024,
        )
        unit = _render(
            "broker.service",
            folder=self._prefix / folder,
            in_home=_in_home([self._prefix / folder]),
            privileged_port=broker.port < _FIRST_UNPRIVILEGED_PORT,
        )
        files: dict[str, str | bytes] = {
            "mosquitto.conf": configuration,
            "passwords": access.password_file(accounts),
            "acl": access.access_list(accounts),
            "ca.crt": self._authority.certificate,
            "server.crt": certificate,
            "server.key": key,
            f"gridloop-{folder}.service": unit,
        }
        return Bundle(folder, f"the broker at {broker.host}:{broker.port}", files)

    def _node(self, number: int, name: str) -> Bundle:
        serial_ports = _serial_ports(self._grid, name)
        watchdog = _watchdog_time(self._grid, name, self._longest_ticks[name])
        label = _label(number, name)
        folder = f"node-{label}"
        home = self._prefix / folder
        unit = _render(
            "node.service",
            label=label,
            folder=home,
            arguments=[
                *(self._prefix / "venv/bin/gridloop", "node", home / self._main_file),
                *(f"--dg={name}", "--resume", f"--credentials={home / 'credentials.toml'}"),
                f"--state-dir={_STATE_FOLDER}",
            ],
            watchdog=watchdog,
            # Shutting down waits for the tick, and then tries up to three stops.
            timeout=max(_SYSTEMD_TIMEOUT, 4 * watchdog),
            # A driver of the user's own may well open a serial port.
            serial=bool(serial_ports) or _has_own_driver(self._grid, name),
            in_home=_in_home([self._prefix, *(port.parent for port in serial_ports)]),
        )
        files = self._common | {
            **self._drivers[name],
            "credentials.toml": _login(self._nodes[name]),
            "requirements.txt": "".join(f"{line}\n" for line in node_requirements()),
            f"gridloop-{folder}.service": unit,
        }
        return Bundle(folder, f"the node of {name}", files)


def _label(number: int, name: str) -> str:
    """The number keeps apart names that differ only in what a unit's name can't hold."""
    return "-".join([str(number), *re.findall(r"[A-Za-z0-9_]+", name)])


def _serial_ports(grid: Grid, name: str) -> list[PurePosixPath]:
    generator = grid.generator(name)
    endpoints = generator.device, generator.meter
    return [PurePosixPath(each.serial_port) for each in endpoints if each and each.serial_port]


def _has_own_driver(grid: Grid, name: str) -> bool:
    generator = grid.generator(name)
    return any(each and each.driver for each in (generator.device, generator.meter))


def _watchdog_time(grid: Grid, name: str, longest_tick: float) -> int:
    """Seconds. A node reports after a tick, if a quarter of this time has passed since it did."""
    between_ticks = grid.control.period + longest_tick
    device_timeout = grid.limits_of(grid.generator(name)).device_timeout
    return math.ceil(max(between_ticks / 0.75, 4 * device_timeout))


def _in_home(folders: list[PurePosixPath]) -> list[PurePosixPath]:
    """Those folders that a unit's sandbox would hide, unless it is told to show them."""
    return [each for each in dict.fromkeys(folders) if any(map(each.is_relative_to, _HOME_FOLDERS))]


def _login(account: Account) -> str:
    return f'username = "{account.username}"\npassword = "{account.password}"\nca_file = "ca.crt"\n'


def _argument(value: object) -> str:
    """One word of a systemd command line, in which nothing is expanded."""
    text = str(value)
    if re.fullmatch(r"[\w./=+-]+", text, re.ASCII):
        return text
    for special, escaped in (("\\", "\\\\"), ('"', '\\"'), ("%", "%%"), ("$", "$$")):
        text = text.replace(special, escaped)
    return f'"{text}"'


def _path(value: object) -> str:
    """One path in a systemd list of mounts, where `$` is plain and `:` would end it."""
    return _argument(value).replace("$$", "$").replace(":", "\\:")


def _render(template: str, **values: object) -> str:
    return _templates().get_template(template).render(values)


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(argument=_argument, path=_path)
    return environment
