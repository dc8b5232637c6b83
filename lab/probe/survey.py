"""Looks at a bench without changing it: what each device holds, and how quickly it answers."""

import asyncio
import math
import secrets
from collections.abc import Awaitable, Callable, Iterable, Sequence
from time import perf_counter
from typing import NamedTuple, TypeVar

from ...configs.errors import GridloopError
from ...configs.hardware.credentials import Credentials
from ...configs.hardware.signals import Reading
from ...configs.hardware.wiring import Connection
from ...configs.microgrid.devices import connections, load_connections
from ...configs.microgrid.grid import Grid
from ...configs.parsing.files import slug
from ...drivers.device import open_device
from ...drivers.errors import BusyError, DeviceError, RefusedError, SilenceError
from ...drivers.modbus.codec import Cell
from ...drivers.modbus.requests import ReadBlock
from ...drivers.modbus.unit import Unit
from ...drivers.mqtt.link import Link
from .driver_survey import survey_driver
from .hints import diagnose
from .scpi_survey import Answer, survey_instrument

_ECHO_TIMEOUT = 2.0
_ECHO_PAUSE = 0.01
_MAX_FAILURES = 3
_BUSY_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds before a request is repeated
_GAP_HINT = "If the device needs a pause between requests, set gap in its profile."

T = TypeVar("T")


class Row(NamedTuple):
    """One register as it was read."""

    cell: Cell
    raw: bytes | None
    """As on the wire; None if the device refused the read."""

    @property
    def name(self) -> str:
        return self.cell.name

    @property
    def step(self) -> float:
        """The SI value of one count; 0 for a float."""
        return 0.0 if self.cell.is_float else abs(self.cell.line()[0])


class Survey(NamedTuple):
    """The registers or answers of one device, meter or load, and what looks wrong with them."""

    connection: Connection
    rows: Sequence[Row | Answer]
    problems: list[str]


class Timing(NamedTuple):
    """The seconds that each of some requests took, and why any others failed."""

    seconds: list[float]
    problem: str | None = None


class Findings(NamedTuple):
    """All that reading showed of one generator."""

    name: str
    surveys: list[Survey]
    reading: Reading | None
    timing: Timing
    busy_replies: int = 0
    """How many requests had to be repeated, because the device was busy."""

    def register_step(self, name: str) -> float:
        """The SI value of one count of a register, the meter's if it has one; 0 for a float."""
        return {row.name: row for survey in self.surveys for row in survey.rows}[name].step

    @property
    def problems(self) -> list[str]:
        """Those of the registers, or else that of the timed reads."""
        found = [problem for survey in self.surveys for problem in survey.problems]
        return found or ([self.timing.problem] if self.timing.problem else [])


class _Requests:
    """Keeps to the devices' request rate, and repeats a request for which one is too busy."""

    def __init__(self, interval: float) -> None:
        self._interval, self._began = interval, -interval
        self.busy_replies = 0

    async def timed(self, request: Callable[[], Awaitable[T]]) -> tuple[T, float]:
        """The reply, and the seconds that the successful attempt took."""
        pauses = iter(_BUSY_PAUSES)
        while True:
            await asyncio.sleep(max(self._began + self._interval - perf_counter(), 0.0))
            self._began = perf_counter()
            try:
                return await request(), perf_counter() - self._began
            except BusyError as error:
                self.busy_replies += 1
                if (pause := next(pauses, None)) is None:
                    raise BusyError(
                        f"{error}, and it stayed busy for {sum(_BUSY_PAUSES):.1f} s. Check that it "
                        "has finished starting, and that no other program is using it"
                    ) from None
                await asyncio.sleep(pause)


def request_interval(devices: Iterable[Connection]) -> float:
    """The seconds between requests that the profiles' `max_request_rate` asks for."""
    return max(1 / (at.profile.max_request_rate or math.inf) for at in devices)


async def probe_generator(grid: Grid, name: str, samples: int) -> Findings:
    """Read each register of the generator's device and meter, then time `samples` readings."""
    devices = list(filter(None, connections(grid, name)))
    requests = _Requests(request_interval(devices))
    surveys = [await _survey(grid, name, at, requests) for at in devices]
    if not all(survey.rows for survey in surveys):
        return Findings(name, surveys, None, Timing([]))
    reading, timing = await _time_reads(grid, name, samples, requests)
    return Findings(name, surveys, reading, timing, requests.busy_replies)


async def probe_load(grid: Grid, name: str) -> Survey:
    """Ask the `load_device` of that generator or bus all that its profile can ask."""
    connection = load_connections(grid)[name]
    if connection.endpoint.driver:
        return Survey(connection, *await survey_driver(grid, name, "load_device"))
    return Survey(connection, *await survey_instrument(grid, name, connection))


async def probe_broker(grid: Grid, credentials: Credentials, samples: int) -> Timing:
    """Time messages to ourselves, which pass the broker as one between two nodes does."""
    topic = f"gridloop/{slug(grid.name)}/probe/{secrets.token_hex(8)}"
    echoes: asyncio.Queue[float] = asyncio.Queue()

    def receive(_topic: str, _payload: bytes) -> None:
        echoes.put_nowait(perf_counter())

    link = Link(grid.broker, credentials, [topic], receive, for_outputs=True)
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


async def _survey(grid: Grid, name: str, connection: Connection, requests: _Requests) -> Survey:
    if connection.endpoint.driver:
        role = "device" if connection == connections(grid, name)[0] else "meter"
        return Survey(connection, *await survey_driver(grid, name, role))
    if connection.profile.scpi:
        return Survey(connection, *await survey_instrument(grid, name, connection))
    answered: list[Cell] = []
    refusals: dict[str, str] = {}
    unit = Unit(connection, read_only=True)

    async def fetch(cell: Cell) -> bytes | None:
        block = ReadBlock([cell])
        try:
            reply, _ = await requests.timed(lambda: unit.ask(block.request))
        except RefusedError as error:
            refusals[cell.name] = str(error).removeprefix(f"{connection}: ")
            return None
        block.load(reply)
        answered.append(cell)
        return reply[2:]

    try:
        rows = [
            Row(cell, await fetch(cell)) for cell in unit.cells.values() if _is_read(unit, cell)
        ]
        problems = await diagnose(grid, name, unit, dict(refusals), fetch)
    except DeviceError as error:
        hint = f" {_GAP_HINT}" if answered and isinstance(error, SilenceError) else ""
        return Survey(connection, [], [f"{error}.{hint}"])
    finally:
        await unit.close()
    return Survey(connection, rows, problems)


def _is_read(unit: Unit, cell: Cell) -> bool:
    """Coils that a node only writes are left alone, as some devices mishandle such reads."""
    is_switch = cell.table == "coil" and cell.name in unit.profile.written
    return not is_switch or (cell.name == "output" and "enabled" not in unit.cells)


async def _time_reads(
    grid: Grid, name: str, samples: int, requests: _Requests
) -> tuple[Reading | None, Timing]:
    reading, seconds, errors = None, [], []
    device = open_device(grid, name, read_only=True)
    try:
        while len(seconds) <= samples and len(errors) < _MAX_FAILURES:
            try:
                reading, taken = await requests.timed(device.read)
                seconds.append(taken)
            except DeviceError as error:
                errors.append(error)
    finally:
        await device.close()
    problem = None
    if errors:
        problem = f"{len(errors)} of {len(errors) + len(seconds)} reads failed: {errors[0]}."
        if seconds and isinstance(errors[0], SilenceError):
            problem += f" {_GAP_HINT}"
    # The first read also connects.
    return reading, Timing(seconds[1:], problem)
