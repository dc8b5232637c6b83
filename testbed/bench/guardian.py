"""The process that holds a bench during a run, and switches it off however the run ends.

It has a session of its own, so no signal to the command or to its process group reaches it. It
starts the missing nodes, gives the orders, drives the loads and keeps the record. The end of its
input without a last request tells it that the command was killed.
"""

import asyncio
import contextlib
import logging
import math
import os
from collections.abc import Mapping
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ...configs.errors import GridloopError
from ...configs.experiments.run_folder import ALARM, DESIGN, JUNIT, Note, node_log
from ...configs.hardware.credentials import load_credentials
from ...configs.microgrid.devices import load_connections
from ...configs.parsing.files import write_atomically
from ...lab.conversation import Outcomes
from ...lab.preflight import OTHER_DESIGN
from ...lab.switch_off import switch_off
from ...protocol.messages import Status
from ...reporting.recording import Recording
from ...reporting.telemetry import listener
from ...runtime.host.clock import Clock
from ...runtime.host.supervisor import Request, claim_output, read_requests, respond
from ...runtime.host.system import on_shutdown_signal, until_one_ends
from ..children import Child
from ..junit import junit_xml
from .ending import Ending
from .loads import LoadPlayer
from .messages import BenchReport, BenchRequest, BenchSetup
from .orders import BenchOrders, require_confirmed

KILLED = "the command was killed."
_LOOK_EVERY = 0.25
_MOMENT = 0.02
_SILENCE = 4.0  # seconds, beyond three periods, for which a node may send no status
_STALL = 10.0  # seconds for which the command may send no request
_NODE_START = 60.0
_NODE_EXIT = 3.0
_NO_LEASE = "its node is too old to stop by itself if this machine fails or is cut off. Upgrade it"

_log = logging.getLogger("gridloop.guardian")


class Guardian:
    """Call `guard` once. It returns when the bench is off and the record is saved."""

    def __init__(self, setup: BenchSetup, ended: asyncio.Future[str | None]) -> None:
        """`ended` gets its result when the run is to end: the cause, or None if it is complete."""
        self._setup, self._grid, self._folder = setup, setup.design.grid, Path(setup.folder)
        self._ended, self._now = ended, Clock().now
        self._command = os.getppid()
        self._credentials = load_credentials(setup.credentials_file)
        self._recording = Recording(self._grid, setup.design, self._folder)
        self._zero = self._now()
        self._recording.begin(self._zero)
        self._orders = BenchOrders(setup, self._credentials)
        self._loads = {
            name: LoadPlayer(self._grid, name, self._folder, self._now)
            for name in load_connections(self._grid)
        }
        self._nodes: dict[str, Child] = {}
        self._heard: dict[str, tuple[Status, float]] = {}
        """Each node's latest status, and when it came."""
        self._sessions: dict[str, int] = {}
        """Of the nodes that were checked before arming."""
        self._notes: list[Note] = []
        self._warnings: list[str] = []
        self._request_due = math.inf
        self._armed = False

    async def guard(self, requests: asyncio.Queue[BenchRequest]) -> None:
        """Serve the requests until the run ends, for whatever cause."""
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._recording.close)
            for load in self._loads.values():
                stack.push_async_callback(load.close)
            try:
                link = listener(self._grid, self._credentials, self._hear)
                await stack.enter_async_context(link.kept(required=True))
                await stack.enter_async_context(self._orders.operator)
                jobs = self._serve(requests), self._watch(), self._keep_saved()
                loads = (load.play() for load in self._loads.values())
                await until_one_ends(
                    asyncio.wait([self._ended]), self._orders.attend(), *jobs, *loads
                )
            except GridloopError as error:
                _end(self._ended, str(error))
            except Exception as error:  # the bench must go off whatever has failed
                _log.exception("the guardian failed")
                _end(self._ended, f"the guardian failed: {error!r}.")
            end = self._now()
            try:
                summary = self._recording.summary(end, None).with_events(self._past_notes(end))
            finally:
                outcomes = await self._switch_off()
        await self._save()
        orphaned = os.getppid() != self._command
        ending = Ending(self._ended.result() or (KILLED if orphaned else None), outcomes)
        _log.info("the run is over: %s", ending.failure or "it ended as asked")
        for name, outcome in outcomes.items():
            _log.info("%s: %s", name, outcome)
        summary = ending.save(self._folder, summary, round(self._now() - self._zero, 3))
        if ending.cause:  # nobody else may be left to do this
            from ...reporting.report import write_report

            write_atomically(self._folder / JUNIT, junit_xml(summary, self._setup.title))
            write_report(self._folder)

    async def _switch_off(self) -> Outcomes:
        outcomes: Outcomes = {}
        if self._armed:
            dead = [name for name, node in self._nodes.items() if node.has_ended]
            outcomes = await switch_off(
                self._grid,
                self._credentials,
                {name: load.device for name, load in self._loads.items()},
                with_node=[name for name in self._grid.names if name not in dead],
                within_reach=self._setup.within_reach,
                release=self._end_node,
            )
        await asyncio.gather(*map(self._end_node, list(self._nodes)))
        return outcomes

    async def _end_node(self, name: str) -> None:
        if node := self._nodes.pop(name, None):
            node.dismiss()
            await asyncio.to_thread(node.close, _NODE_EXIT)

    async def _serve(self, requests: asyncio.Queue[BenchRequest]) -> None:
        await self._save()
        while True:
            statuses = {name: _on_our_clock(*heard) for name, heard in self._heard.items()}
            respond(BenchReport(self._now(), statuses, self._warnings))
            request = await requests.get()
            self._request_due, self._warnings = math.inf, []
            await self._carry_out(request)
            self._request_due = self._now() + _STALL if self._setup.unbroken else math.inf

    async def _carry_out(self, request: BenchRequest) -> None:
        self._notes += request.notes
        for step in request.loads:
            self._loads[step.place].add(step, self._zero)
        if any(each.online for each in request.nodes.values()):
            await self._start_nodes()
        if orders := {name: each for name, each in request.nodes.items() if each.order}:
            await (self._give(orders) if self._armed else self._arm())
            # A status from before the order would show the old state.
            conversation = self._orders.operator.conversation
            for name in orders.keys() & conversation.peers.keys():
                while self._heard[name][0].time < conversation.answer_time(name):  # noqa: ASYNC110
                    await asyncio.sleep(_MOMENT)
        if request.catch_up:
            # A status holds the ticks up to its own, which may have begun a period earlier.
            since = self._now() + self._grid.control.period
            while any(arrived < since for _, arrived in self._heard.values()):  # noqa: ASYNC110
                await asyncio.sleep(_MOMENT)
            await self._save()
        if request.begin:
            self._zero = self._now()
            self._recording.begin(self._zero)

    async def _start_nodes(self) -> None:
        folder, deadline = self._folder, self._now() + _NODE_START
        for name in self._setup.missing:
            arguments = ["node", str(folder / DESIGN), f"--dg={name}", *self._setup.node_options]
            self._nodes[name] = Child(f"node {name}", "gridloop", arguments, node_log(folder, name))
        while unheard := [name for name in self._grid.names if name not in self._heard]:
            if self._now() > deadline:
                raise GridloopError(
                    f"no status of {unheard[0]} arrived in {_NODE_START:g} s. See its log, and "
                    "check that the broker's access list lets it publish and this account read."
                )
            await asyncio.sleep(_MOMENT)
        await self._orders.check()
        for name, (status, _) in self._heard.items():
            if status.design != self._setup.design.seal:  # an older node tells only in its status
                raise GridloopError(f"{name}: {OTHER_DESIGN}")
        self._sessions = {name: status.session for name, (status, _) in self._heard.items()}

    async def _arm(self) -> None:
        found = {name: status.set_points for name, (status, _) in self._heard.items()}
        await self._orders.clear_latches()
        await self._orders.restore_set_points(found)
        self._armed = True
        for load in self._loads.values():
            await load.switch_on()
        for name in await self._orders.arm_all():
            self._warnings.append(f"{name}: {_NO_LEASE}.")
            self._notes.append(Note(0.0, f"{name} {ALARM}: {_NO_LEASE}"))

    async def _give(self, orders: Mapping[str, Request]) -> None:
        first = next(iter(orders.values()))
        assert first.order
        points = {name: each.set_points for name, each in orders.items()}
        weights = {name: each.weight for name, each in points.items() if each.weight}
        outcomes = await self._orders.give(
            first.order, list(orders), voltage=first.set_points.voltage, weights=weights
        )
        # As in a simulation, a scenario may try to arm a node that has tripped.
        require_confirmed(outcomes, ["REFUSED"] if first.order in ("arm", "reset") else [])
        time = round(self._now() - self._zero, 3)
        self._notes += [Note(time, f"{n}: {each}") for n, each in outcomes.items() if not each.ok]

    async def _watch(self) -> None:
        """Raise once the run can no longer be judged, or could not be stopped as planned."""
        silence = _SILENCE + 3 * self._grid.control.period
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            for node in self._nodes.values():
                node.require_alive()
            for name, session in self._sessions.items():
                status, arrived = self._heard[name]
                if status.session != session:
                    raise GridloopError(f"node {name} restarted, or a second one has appeared.")
                if self._now() > arrived + silence:
                    raise GridloopError(f"node {name} fell silent. Check it, and the broker.")
            if self._now() > self._request_due:
                raise GridloopError(f"the command was suspended or stalled for {_STALL:g} s.")

    async def _keep_saved(self) -> None:
        while True:
            await self._save()
            await asyncio.sleep(2 * _LOOK_EVERY)

    async def _save(self) -> None:
        now = self._now()
        # Shielded, so that the last summary can wait for one that is still being written.
        await asyncio.shield(self._recording.save_so_far(now, self._past_notes(now)))

    def _past_notes(self, now: float) -> list[Note]:
        return [note for note in self._notes if note.time <= now - self._zero]

    def _hear(self, name: str, status: Status) -> None:
        now = self._now()
        self._heard[name] = status, now
        try:
            self._recording.hear(name, status, now)
        except GridloopError as error:
            _end(self._ended, str(error))


def _on_our_clock(status: Status, arrived: float) -> Status:
    since = status.since + arrived - status.time
    return replace(status, time=arrived, since=since, samples=status.samples[-1:])


def _end(ended: asyncio.Future[str | None], cause: str | None) -> None:
    """The first cause counts."""
    if not ended.done():
        ended.set_result(cause)


async def _main() -> None:
    loop = asyncio.get_running_loop()
    first: asyncio.Future[BenchSetup] = loop.create_future()
    ended: asyncio.Future[str | None] = loop.create_future()
    requests: asyncio.Queue[BenchRequest] = asyncio.Queue()

    def take(line: bytes) -> None:
        if not first.done():
            first.set_result(msgspec.json.decode(line, type=BenchSetup))
        elif (request := msgspec.json.decode(line, type=BenchRequest)).last:
            _end(ended, None)
        else:
            requests.put_nowait(request)

    on_shutdown_signal(lambda: _end(ended, "the run's guardian got a signal to end."))
    reading = asyncio.create_task(read_requests(take))
    reading.add_done_callback(lambda _: _end(ended, KILLED))
    await asyncio.wait([first, ended], return_when=asyncio.FIRST_COMPLETED)
    if first.done():
        await Guardian(first.result(), ended).guard(requests)


if __name__ == "__main__":
    claim_output()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.WARNING)
    _log.setLevel(logging.INFO)
    asyncio.run(_main())
