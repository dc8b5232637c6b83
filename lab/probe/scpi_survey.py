"""Asks an SCPI instrument all that its profile can ask, and says what looks wrong."""

from functools import partial
from typing import NamedTuple

from ...configs.hardware.scpi import fill
from ...configs.hardware.wiring import Connection
from ...configs.microgrid.grid import Grid
from ...drivers.errors import DeviceError, SilenceError, TurnedAwayError
from ...drivers.scpi import replies
from ...drivers.scpi.instrument import Instrument
from .hints import check_values


class Answer(NamedTuple):
    """One query as it was answered."""

    name: str
    query: str
    reply: str
    value: float | None
    """In SI units; None for text, or for a reply that could not be read."""
    step: float = 0.0
    """The least change that it can show; 0 if that is unknown."""


async def survey_instrument(
    grid: Grid, name: str, connection: Connection
) -> tuple[list[Answer], list[str]]:
    """The answers, none if it is out of reach, and the problems. No setting is changed."""
    instrument = Instrument(connection, read_only=True)
    commands, answers, problems = instrument.commands, list[Answer](), list[str]()
    queries = {role: query.query for role, query in commands.queries.items()}
    if commands.command and commands.command.read_back:
        queries["command"] = commands.command.read_back
    try:
        await instrument.run(instrument.get_in_step)
        answers.append(Answer("identity", commands.identify, instrument.identity, None))
        for role, query in queries.items():
            answer, problem = await _ask(
                instrument, role, fill(query, {"channel": connection.unit})
            )
            answers.append(answer)
            problems += filter(None, [problem])
        if commands.errors:
            answers.append(await _ask_errors(instrument, commands.errors))
    except DeviceError as error:
        usual = not connection.endpoint.serial_port and connection.endpoint.port != commands.port
        hint = usual and not answers and isinstance(error, TurnedAwayError | SilenceError)
        return [], [f"{error}." + f" Such instruments usually have port {commands.port}." * hint]
    finally:
        await instrument.close()
    values = {answer.name: answer.value for answer in answers if answer.value is not None}
    return answers, problems or check_values(grid, name, values, is_load=connection.profile.is_load)


async def _ask(instrument: Instrument, role: str, line: str) -> tuple[Answer, str | None]:
    commands = instrument.commands
    try:
        reply = await instrument.run(partial(instrument.ask, line, str))
    except SilenceError:
        # A query that an instrument doesn't know gets no reply, only an entry in the queue.
        said = "; ".join((await instrument.run(instrument.take_errors))[-1:])
        problem = f"{line} got no reply{said and f', and the error queue says {said}'}"
        remedy = f"Check {role} in the profile against the manual, or raise gap or timeout"
        return Answer(role, line, "no reply", None), f"{problem}. {remedy}."
    try:
        if query := commands.queries.get(role):
            value = replies.value_of(role, reply, query, instrument.connection.unit)
            step = abs(query.scale) * replies.last_digit(reply)
        else:
            value, step = replies.number(reply), max(replies.last_digit(reply), commands.resolution)
    except ValueError as error:
        return Answer(role, line, reply, None), f"{line} {error}."
    return Answer(role, line, reply, float(value), step), None


async def _ask_errors(instrument: Instrument, query: str) -> Answer:
    """Every command is followed by this query, so a node could not run without it."""
    try:
        entries = await instrument.run(instrument.take_errors)
    except SilenceError as error:
        raise SilenceError(
            f"{error}. If it has no error queue, remove errors from its profile"
        ) from None
    return Answer("errors", query, "; ".join(entries) or "none", None)
