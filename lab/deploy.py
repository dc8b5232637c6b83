"""Writes everything that a bench's machines need: one folder for each."""

import importlib.metadata
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import jinja2
from msgspec.structs import replace

from ..configs.design_file import Design
from ..configs.errors import InputError
from ..configs.files import claim_folder, write_atomically
from ..configs.grid import Grid
from ..configs.run_folder import DESIGN, GRID
from ..configs.schema import format_json
from ..configs.wiring import Broker
from ..drivers.messages import MAX_ORDER_BYTES
from . import access
from .access import Account
from .certificates import Authority

_NODE_PACKAGES = {
    *("aiomqtt", "click", "msgspec", "paho-mqtt", "pymodbus", "pyserial", "tomlkit", "uvloop")
}
_SECRET = {"credentials.toml", "viewer.toml", "passwords", "server.key", "mosquitto.conf"}
_PLAIN_PORT, _TLS_PORT = 1883, 8883


class Bundle(NamedTuple):
    folder: str
    purpose: str
    files: dict[str, str | bytes]


def node_requirements() -> list[str]:
    """The part of our dependencies that a node needs."""
    declared = importlib.metadata.requires("gridloop") or []
    return [line for line in declared if re.split(r"[^\w-]", line)[0] in _NODE_PACKAGES]


def deploy(
    grid: Grid, design: Design | None, out: Path, prefix: str, listen: str | None
) -> list[Bundle]:
    if not re.fullmatch(r"(/[\w.+-]+)+/?", prefix, re.ASCII):
        raise InputError(f"--prefix {prefix!r}: give an absolute path of letters, digits and ._+-")
    if listen is not None and not re.fullmatch(r"[\w.:-]+", listen, re.ASCII):
        raise InputError(f"--listen {listen!r}: give an address or a host name.")
    bundles = list(_Deployment(grid, design, PurePosixPath(prefix), listen).bundles())
    claim_folder(out)
    for bundle in bundles:
        for name, content in bundle.files.items():
            write_atomically(
                out / bundle.folder / name, content, 0o600 if name in _SECRET else 0o644
            )
    return bundles


class _Deployment:
    def __init__(
        self, grid: Grid, design: Design | None, prefix: PurePosixPath, listen: str | None
    ) -> None:
        generators = (replace(g, broker=g.broker and _secured(g.broker)) for g in grid.generators)
        self._grid = grid = replace(grid, broker=_secured(grid.broker), generators=(*generators,))
        self._prefix, self._listen = prefix, listen
        self._authority = Authority()
        self._main_file = DESIGN if design else GRID
        self._common = {
            self._main_file: format_json(replace(design, grid=grid) if design else grid),
            "ca.crt": self._authority.certificate,
        }
        self._nodes = {name: access.node_account(grid, name) for name in grid.names}
        self._operator, self._viewer = access.operator_account(grid), access.viewer_account(grid)
        self._bridges = {
            broker: access.bridge_account(grid, number, self._clients_of(broker))
            for number, broker in enumerate(grid.brokers[1:], 2)
        }

    def bundles(self) -> Iterator[Bundle]:
        for number, broker in enumerate(self._grid.brokers, 1):
            yield self._broker(number, broker)
        for number, name in enumerate(self._grid.names, 1):
            yield self._node(number, name)
        logins = {"credentials.toml": _login(self._operator), "viewer.toml": _login(self._viewer)}
        yield Bundle("operator", "whoever runs the bench", self._common | logins)

    def _clients_of(self, broker: Broker) -> list[str]:
        return [name for name in self._grid.names if self._grid.broker_of(name) == broker]

    def _broker(self, number: int, broker: Broker) -> Bundle:
        folder, bridge = f"broker-{number}", self._bridges.get(broker)
        accounts = [self._operator, self._viewer, *map(self._nodes.get, self._clients_of(broker))]
        accounts = [*filter(None, accounts), *([] if bridge else self._bridges.values())]
        certificate, key = self._authority.issue(broker.host)
        configuration = _render(
            "mosquitto.conf",
            broker=broker,
            listen=self._listen,
            hub=self._grid.broker,
            bridge=bridge,
            everything=access.everything(self._grid),
            max_packet=MAX_ORDER_BYTES + 1024,
        )
        files: dict[str, str | bytes] = {
            "mosquitto.conf": configuration,
            "passwords": access.password_file(accounts),
            "acl": access.access_list(accounts),
            "ca.crt": self._authority.certificate,
            "server.crt": certificate,
            "server.key": key,
            f"gridloop-{folder}.service": _render("broker.service", folder=self._prefix / folder),
        }
        return Bundle(folder, f"the broker at {broker.host}:{broker.port}", files)

    def _node(self, number: int, name: str) -> Bundle:
        grid, generator = self._grid, self._grid.generator(name)
        # The number keeps apart names that differ only in what a unit's name can't hold.
        label = "-".join([str(number), *re.findall(r"[A-Za-z0-9_]+", name)])
        folder = f"node-{label}"
        home = self._prefix / folder
        unit = _render(
            "node.service",
            label=label,
            arguments=[
                *(self._prefix / "venv/bin/gridloop", "node", home / self._main_file),
                *(f"--dg={name}", "--resume", f"--credentials={home / 'credentials.toml'}"),
                "--state-dir=/var/lib/gridloop",
            ],
            watchdog=math.ceil(max(4 * grid.limits_of(generator).device_timeout, 4)),
            serial=any(each and each.serial_port for each in (generator.device, generator.meter)),
        )
        files = self._common | {
            "credentials.toml": _login(self._nodes[name]),
            "requirements.txt": "".join(f"{line}\n" for line in node_requirements()),
            f"gridloop-{folder}.service": unit,
        }
        return Bundle(folder, f"the node of {name}", files)


def _secured(broker: Broker) -> Broker:
    plain = not broker.tls and broker.port == _PLAIN_PORT
    return replace(broker, tls=True, port=_TLS_PORT if plain else broker.port)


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


def _render(template: str, **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["argument"] = _argument
    return environment.get_template(template).render(values)
