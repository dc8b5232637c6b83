"""The same nodes and the same plant in one process, with no sockets between them."""

from collections.abc import Coroutine, Mapping, Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace

from ..configs.designs.design_file import Design
from ..configs.experiments.run_folder import node_record
from ..configs.hardware.signals import LocalLoop, Reading, Setting
from ..configs.microgrid.devices import connections, quantities
from ..protocol.messages import Broadcast, Reply, Status
from ..runtime.core.plan import Plan
from ..runtime.host.recorder import Recorder
from ..runtime.host.supervisor import Inbox, Request, Ticked
from ..runtime.node.node import Node, Ports
from ..runtime.node.order_service import Facilities, OrderService
from ..runtime.node.saved_state import SavedState
from ..sim_plant.interface import PlantConverter
from .backend import NetworkFaults, PlantReport, PlantRequest, Setup
from .plant_host import PlantHost


class DirectDevice:
    """A simulated converter as its node sees it through the simulator's own profile."""

    def __init__(self, converter: PlantConverter, watchdog: float, gives_charge: bool) -> None:
        self._converter, self._gives_charge = converter, gives_charge
        self._watchdog = watchdog

    async def read(self) -> Reading:
        reading = self._converter.measure()
        hidden = reading.charge is not None and not self._gives_charge
        return reading._replace(charge=None) if hidden else reading

    async def read_setting(self) -> Setting:
        return self._converter.setting()

    async def write(self, command: float, local_loop: LocalLoop | None = None) -> None:
        self._converter.set_command(command)
        if local_loop is not None:
            self._converter.set_local_loop(local_loop)
        self._converter.feed_watchdog()

    async def start(self, command: float, local_loop: LocalLoop | None = None) -> None:
        await self.write(command, local_loop)
        self._converter.set_watchdog(self._watchdog)
        self._converter.set_enabled(True)

    async def stop(self) -> bool:
        self._converter.set_enabled(False)
        return self._converter.setting().enabled is False


class MemoryLink:
    """The `NodeLink` between nodes of one process."""

    reaches_operators = False

    def __init__(self, name: str, audiences: dict[str, dict[str, Inbox]]) -> None:
        """`audiences` is shared by all: for each sender, the inboxes of those that listen."""
        self._name, self._audiences, self.inbox = name, audiences, Inbox()
        self._senders: Sequence[str] = ()

    def listen_to(self, names: Sequence[str]) -> None:
        for sender in self._senders:
            del self._audiences[sender][self._name]
        self._senders = [name for name in names if name != self._name]
        for sender in self._senders:
            self._audiences[sender][self._name] = self.inbox

    def broadcast(self, message: Broadcast) -> None:
        for inbox in self._audiences[self._name].values():
            inbox.hold(self._name, message)

    def report(self, status: Status) -> None:
        pass

    def reply(self, reply: Reply) -> None:
        pass


class MemoryBackend:
    """The `Backend` of in-process runs."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.host = PlantHost(setup.grid, setup.effects, setup.seed, setup.joining)
        names = setup.grid.names
        self.devices = {
            name: DirectDevice(converter, _watchdog(setup, name), _gives_charge(setup, name))
            for name, converter in zip(names, self.host.plant.converters, strict=True)
        }
        self._time = 0.0
        self._nodes: dict[str, Node] = {}
        self.orders: dict[str, OrderService] = {}
        self._saved_states = dict.fromkeys(names, SavedState())
        self._applied: dict[str, Design | None] = {}
        self._recorders = {name: Recorder(node_record(setup.folder, name)) for name in names}
        self._links: dict[str, MemoryLink] = {}
        self._audiences: dict[str, dict[str, Inbox]] = {name: {} for name in names}

    def ask_plant(self, request: PlantRequest) -> PlantReport:
        return self.host.answer(request)

    def set_network_faults(self, faults: NetworkFaults) -> None:
        """Nothing to do: the deliveries that each tick is given already reflect the faults."""

    def wired(self, design: Design) -> Design:
        return design

    def start_node(self, name: str, *, armed: bool) -> None:
        design = self._applied.get(name) or self._setup.first_design(name)
        remember = partial(self._saved_states.__setitem__, name)
        record = self._recorders[name].write
        link = self._links[name] = MemoryLink(name, self._audiences)
        ports = Ports(self.devices[name], self._now, link, record, remember)
        plan = Plan(design.grid, name, design, self._setup.law)
        self._nodes[name] = Node(
            plan, ports, "arm" if armed else "standby", self._saved_states[name]
        )
        facilities = Facilities(store=partial(self._applied.__setitem__, name))
        self.orders[name] = OrderService(self._nodes[name], facilities)

    def kill_node(self, name: str) -> None:
        del self._nodes[name], self.orders[name]
        self._links.pop(name).listen_to(())

    def ask_nodes(self, requests: Mapping[str, Request]) -> dict[str, Status]:
        statuses = {}
        for name, request in requests.items():
            request.carry_out(self._nodes[name], self.orders[name])
            status = self._nodes[name].status([])
            statuses[name] = replace(
                status, cpu_seconds=status.cpu_seconds / len(self._saved_states)
            )
        return statuses

    def tick_nodes(self, requests: Mapping[str, Request]) -> dict[str, Ticked]:
        answers = {}
        for name, request in requests.items():
            node = self._nodes[name]
            self._links[name].inbox.deliver(node, request.deliveries)
            self._time = request.time or 0.0
            run_at_once(node.tick())
            self.orders[name].advance()
            answers[name] = Ticked.of(node)
        return answers

    def close(self) -> None:
        for node in self._nodes.values():
            run_at_once(node.shut_down())
        self._nodes = {}
        for recorder in self._recorders.values():
            recorder.close()

    def _now(self) -> float:
        return self._time


def _gives_charge(setup: Setup, name: str) -> bool:
    return any(each.profile.gives_charge for each in connections(setup.grid, name) if each)


def _watchdog(setup: Setup, name: str) -> float:
    profile = connections(setup.grid, name)[0].profile
    if not profile.has_watchdog:
        return 0.0
    return profile.fixed_watchdog or quantities(setup.grid, name)["watchdog_time"]


def run_at_once(step: Coroutine[Any, Any, object]) -> None:
    """Nothing here ever waits, so a coroutine ends on its first turn and needs no event loop."""
    try:
        step.send(None)
    except StopIteration:
        return
    raise RuntimeError("an in-process node tried to wait")
