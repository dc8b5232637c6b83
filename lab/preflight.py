"""Finds out, by reading alone, whether a bench is fit to be energised, and what it lacks."""

import socket
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..configs.designs.design_file import Design
from ..configs.hardware.credentials import Credentials
from ..configs.hardware.wiring import Broker
from ..configs.microgrid.devices import connections, load_connections
from ..configs.microgrid.grid import Grid
from ..protocol.messages import Identity
from ..runtime.core.safety.states import State
from .clock import now
from .conversation import NO_ANSWER, Conversation, Outcomes
from .listeners import is_loopback
from .operator import Operator
from .probe.cross_checks import check_bench
from .probe.measurement import measure
from .probe.survey import probe_broker, probe_generator, probe_load

_ROLL_CALL = 1.5  # seconds; a node that waits for its broker tries five times a second
_SAMPLES = 5

OTHER_DESIGN = "its node does not run this design. Hand it over with `gridloop apply`."


class Preflight(NamedTuple):
    """What a look at the bench showed."""

    running: dict[str, Identity | None]
    """The nodes that answer already. An older one gives no identity."""
    problems: list[str]
    """Each reason not to energise it, with its remedy."""

    @property
    def old(self) -> list[str]:
        """The running nodes that know no set-points and no lease, and verify no stop."""
        return [name for name, identity in self.running.items() if identity is None]

    def within_reach(self, grid: Grid) -> tuple[str, ...]:
        """The generators whose device this machine can be sure to find at the file's address.

        On another machine, a serial port or a loopback address is another device.
        """

        def is_within_reach(name: str) -> bool:
            identity, endpoint = self.running.get(name), connections(grid, name)[0].endpoint
            here = name not in self.running or (identity and identity.host == socket.gethostname())
            return bool(here) or not (endpoint.serial_port or is_loopback(endpoint.host))

        return tuple(filter(is_within_reach, grid.names))


def lacks_broker(broker: Broker) -> bool:
    """Whether the broker belongs on this machine, needs no certificate, and does not run."""
    if broker.tls or not is_loopback(broker.host) or broker.host in ("0.0.0.0", "::"):
        return False
    try:
        socket.create_connection((broker.host, broker.port), 3).close()
    except OSError:
        return True
    return False


async def preflight(
    design: Design, credentials: Credentials, *, reset: bool, has_broker: bool = True
) -> Preflight:
    """Ask which nodes run, and probe the loads and the devices of the other generators.

    A device that has a node is left to it, as many take only one client.
    """
    grid, running, problems = design.grid, {}, []
    missing = list(grid.names)
    if has_broker:
        if problem := (await probe_broker(grid, credentials, _SAMPLES)).problem:
            return Preflight({}, [problem])
        conversation = Conversation(grid, (), _ROLL_CALL, now, now())
        async with Operator(credentials, conversation) as operator:
            outcomes = await operator.play(conversation.check())
            problems += operator.obstacles
        missing = [name for name, outcome in outcomes.items() if outcome == NO_ANSWER]
        answers = {name: outcomes[name] for name in grid.names if name not in missing}
        problems += node_problems(design, conversation, answers, reset=reset)
        peers = conversation.peers
        running = {name: peers[name].reply.identity if name in peers else None for name in answers}
    problems += await _device_problems(grid, missing)
    for name in load_connections(grid):
        problems += (await probe_load(grid, name)).problems
    return Preflight(running, problems)


def node_problems(
    design: Design, conversation: Conversation, outcomes: Outcomes, *, reset: bool
) -> Iterator[str]:
    """Why nodes are unfit for a run, from the outcomes of the conversation's `check`."""
    for name, outcome in outcomes.items():
        if not outcome.ok:
            yield f"{name}: {outcome}."
            continue
        peer = conversation.peers[name]
        if not peer.is_old and peer.reply.design != design.seal:
            yield f"{name}: {OTHER_DESIGN}"
        elif peer.reply.detail == State.TRIPPED and not reset:
            yield f"{name}: a trip is latched. Find its cause, and then clear it with --reset."


async def _device_problems(grid: Grid, names: Sequence[str]) -> list[str]:
    findings = [await probe_generator(grid, name, _SAMPLES) for name in names]
    problems = [f"{found.name}: {problem}" for found in findings for problem in found.problems]
    readings = {found.name: found.reading for found in findings if found.reading}
    if problems := problems or check_bench(grid, readings):
        return problems
    measured = await measure(grid, findings, None, lambda _finding: None)
    return [*measured.problems, *measured.slower_than_declared()]
