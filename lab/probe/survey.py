"""Looks at a bench without changing it: what each device holds, and how quickly it answers."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import perf_counter
from typing import NamedTuple, TypeVar

from ...configs.credentials import Credentials
from ...configs.devices import connections
from ...configs.errors import GridloopError
from ...configs.files import slug
from ...configs.grid import Grid
from ...configs.signals import Reading
from ...configs.wiring import Connection
from ...drivers.codec import Cell
from ...drivers.device import Device
from ...drivers.link import Link
from ...drivers.requests import DeviceError, ReadBlock, RefusedError
from ...drivers.unit import Unit
from .hints import diagnose

_ECHO_TIMEOUT = 2.0
_ECHO_PAUSE = 0.01
_MAX_FAILURES = 3
_GAP_HINT = "If the device needs a pause between requests, set gap in its profile."

_Driver = TypeVar("_Driver", Unit, Device)


class Row(NamedTuple):
    cell: Cell
    raw: bytes | None
    """As on the wire; None if the device refused the read."""


class Survey(NamedTuple):
    """One device or meter."""

    connection: Connection
    rows: list[Row]
    problems: list[str]


class Timing(NamedTuple):
    seconds: list[float]
    problem: str | None = None


class Findings(NamedTuple):
    """One generator."""

    name: str
    surveys: list[Survey]
    reading: Reading | None
    timing: Timing

    @property
    def problems(self) -> list[str]:
        found = [problem for survey in self.surveys for problem in survey.problems]
        return found or ([self.timing.problem] if self.timing.problem else [])


async def probe_generator(grid: Grid, name: str, samples: int) -> Findings:
    surveys = [await _survey(grid, name, at) for at in connections(grid, name) if at]
    if not all(survey.rows for survey in surveys):
        return Findings(name, surveys, None, Timing([]))
    return Findings(name, surveys, *await _time_reads(grid, name, samples))


async def probe_broker(grid: Grid, credentials: Credentials, samples: int) -> Timing:
    """Times messages to ourselves, which pass the broker as one between two nodes does."""
    topic = f"gridloop/{slug(grid.name)}/probe/{secrets.token_hex(8)}"
    echoes: asyncio.Queue[float] = asyncio.Queue()
    link = Link(grid.broker, credentials, [topic], lambda *_: echoes.put_nowait(perf_counter()))
    seconds = []
    try:
        async with link.kept(required=True):
            for _ in range(samples):
                sent = perf_counter()
                link.publish(topic, bytes(64))
                seconds.append(await asyncio.wait_for(echoes.get(), _ECHO_TIMEOUT) - sent)
                await asyncio.sleep(_ECHO_PAUSE)
    except TimeoutError:
        return Timing(
            seconds,
            f"a message did not come back within {_ECHO_TIMEOUT:g} s. Check the broker's load, "
            "and that these credentials are an operator's.",
        )
    except GridloopError as error:
        return Timing(seconds, str(error))
    return Timing(seconds)


@asynccontextmanager
async def _closing(driver: _Driver) -> AsyncIterator[_Driver]:
    try:
        yield driver
    finally:
        await driver.close()


async def _survey(grid: Grid, name: str, connection: Connection) -> Survey:
    answered: list[Cell] = []
    async with _closing(Unit(connection, read_only=True)) as unit:

        async def fetch(cell: Cell) -> bytes | None:
            block = ReadBlock([cell])
            try:
                reply = await unit.ask(block.request)
            except RefusedError:
                return None
            block.load(reply)
            answered.append(cell)
            return reply[2:]

        try:
            rows = [
                Row(cell, await fetch(cell)) for cell in unit.cells.values() if _is_read(unit, cell)
            ]
            unread = {row.cell.name for row in rows if row.raw is None}
            problems = await diagnose(grid, name, unit, unread, fetch)
        except DeviceError as error:
            hint = f" {_GAP_HINT}" if answered else ""
            return Survey(connection, [], [f"{error}.{hint}"])
        return Survey(connection, rows, problems)


def _is_read(unit: Unit, cell: Cell) -> bool:
    """Coils that a node only writes are left alone, as some devices mishandle such reads."""
    is_switch = cell.table == "coil" and cell.name in unit.profile.written
    return not is_switch or (cell.name == "output" and "enabled" not in unit.cells)


async def _time_reads(grid: Grid, name: str, samples: int) -> tuple[Reading | None, Timing]:
    reading, seconds, errors = None, [], []
    async with _closing(Device(grid, name, read_only=True)) as device:
        while len(seconds) <= samples and len(errors) < _MAX_FAILURES:
            began = perf_counter()
            try:
                reading = await device.read()
                seconds.append(perf_counter() - began)
            except DeviceError as error:
                errors.append(error)
    problem = None
    if errors:
        problem = f"{len(errors)} of {len(errors) + len(seconds)} reads failed: {errors[0]}."
        if seconds:
            problem += f" {_GAP_HINT}"
    # The first read also connects.
    return reading, Timing(seconds[1:], problem)
