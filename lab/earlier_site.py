"""What a new deployment keeps of an earlier one, so that running nodes and brokers can stay."""

import dataclasses
import re
from pathlib import Path

from msgspec.structs import replace

from ..configs.errors import InputError
from ..configs.hardware.credentials import load_credentials
from ..configs.hardware.wiring import Broker
from ..configs.microgrid.grid import Grid
from ..configs.parsing.files import read_text
from .access import Account
from .brokers import secured

_BRIDGE_LOGIN = re.compile(r"^remote_username (.*)\nremote_password (.*)$", re.MULTILINE)


class EarlierSite:
    """The passwords and certificates in a folder that `deploy` wrote for `grid`."""

    def __init__(self, folder: Path, grid: Grid) -> None:
        self._folder, self._grid = folder, grid
        self.certificate = read_text(folder / "operator/ca.crt").encode()
        files = [*folder.glob("*/credentials.toml"), folder / "operator/viewer.toml"]
        self._passwords = {each.username: each.password for each in map(load_credentials, files)}
        for path in folder.glob("broker-*/mosquitto.conf"):
            self._passwords.update(_BRIDGE_LOGIN.findall(read_text(path)))

    def placed(self, grid: Grid) -> Grid:
        """The secured grid, with each generator that was deployed at the broker that it had."""
        grid, old, known = secured(grid), self._grid, set(self._grid.names)
        generators = (
            replace(each, broker=old.generator(each.name).broker) if each.name in known else each
            for each in grid.generators
        )
        grid = replace(grid, generators=(*generators,))
        if (grid.name, grid.brokers) != (old.name, old.brokers):
            raise InputError(
                f"--keep {self._folder}: was deployed for another grid's name or other brokers, "
                "and no further certificate can be signed. Leave out --keep, and replace every "
                "folder."
            )
        return grid

    def issue(self, broker: Broker) -> tuple[bytes, bytes]:
        """That broker's certificate and private key, as PEM."""
        folder = self._folder / f"broker-{self._grid.brokers.index(broker) + 1}"
        return read_text(folder / "server.crt").encode(), read_text(folder / "server.key").encode()

    def login(self, account: Account, generator: str | None = None) -> Account:
        """The account with its earlier password. Only a new `generator` may have had none."""
        if password := self._passwords.get(account.username):
            return dataclasses.replace(account, password=password)
        if generator is None or generator in self._grid.names:
            raise InputError(
                f"--keep {self._folder}: holds no password for {account.username!r}. Name the "
                "whole folder that `deploy` wrote, or leave out --keep and replace every folder."
            )
        return account
