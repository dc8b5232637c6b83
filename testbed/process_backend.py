"""A broker, a plant and one node per generator, each in its own process."""

import contextlib
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from ..configs.designs.design_file import Design, save_design
from ..configs.designs.verified_wiring import require_verified_wiring
from ..configs.experiments.run_folder import LIVE_DESIGN, node_log, node_record
from ..configs.hardware.wiring import Broker, Endpoint
from ..configs.microgrid.grid import Generator, Grid
from ..protocol.messages import Status
from ..runtime.host.plugin import law_reference
from ..runtime.host.supervisor import Request, Ticked
from .backend import BrokerSetup, NetworkFaults, PlantReport, PlantRequest, PlantSetup, Setup
from .broker import HOST
from .children import Child

T = TypeVar("T")

_LOCKSTEP_TIMEOUT = 30.0  # a busy machine must never look like a lost device


class ProcessBackend:
    """The `Backend` of real-time and lock-step runs."""

    def __init__(self, setup: Setup, *, lockstep: bool, lossy: bool) -> None:
        require_verified_wiring(setup.design, setup.grid, setup.grid.names, "the design")
        self._setup, self._lockstep = setup, lockstep
        self._law = law_reference(setup.law)
        self._nodes: dict[str, Child] = {}
        with contextlib.ExitStack() as stack:
            self._scratch = Path(stack.enter_context(tempfile.TemporaryDirectory("-gridloop")))
            self._broker = stack.enter_context(self._launch("broker"))
            self._plant = stack.enter_context(self._launch("plant"))
            self._broker.send(BrokerSetup(lossy and not lockstep, setup.seed, setup.design.grid))
            time_scale = None if lockstep else setup.time_scale
            self._served = self._plant.ask(
                PlantSetup(setup.grid, setup.effects, setup.seed, time_scale, setup.joining), Grid
            )
            self._address = Broker(HOST, self._broker.receive(int))
            self.design = self.wired(setup.design)
            """The design with the addresses of this run's plant and broker."""
            live = setup.folder / LIVE_DESIGN
            save_design(self.design, live)
            stack.callback(live.unlink, missing_ok=True)
            self._files = {setup.design.seal: live}
            for design in setup.earlier:
                self._files[design.seal] = self._scratch / f"{design.seal}.json"
                save_design(self.wired(design), self._files[design.seal])
            self._stack = stack.pop_all()

    def ask_plant(self, request: PlantRequest) -> PlantReport:
        self._broker.require_alive()
        return self._plant.ask(request, PlantReport)

    def set_network_faults(self, faults: NetworkFaults) -> None:
        self._broker.ask(faults, object)

    def wired(self, design: Design) -> Design:
        def patient(endpoint: Endpoint) -> Endpoint:
            return replace(endpoint, timeout=_LOCKSTEP_TIMEOUT) if self._lockstep else endpoint

        def rewired(designed: Generator) -> Generator:
            served = self._served.generator(designed.name)
            meter = served.meter and patient(served.meter)
            return replace(designed, device=patient(served.device), meter=meter, broker=None)

        generators, profiles = tuple(map(rewired, design.grid.generators)), self._served.profiles
        grid = replace(design.grid, generators=generators, profiles=profiles, broker=self._address)
        return replace(design, grid=grid)

    def start_node(self, name: str, *, armed: bool) -> None:
        folder, file = self._setup.folder, self._files[self._setup.first_design(name).seal]
        arguments = [
            *("node", str(file), f"--dg={name}"),
            *(["--arm"] if armed else []),
            f"--state-dir={self._scratch}",
            f"--record={node_record(folder, name)}",
            f"--law={self._law}",
            f"--time-scale={self._setup.time_scale}",
            f"--supervised={'lockstep' if self._lockstep else 'realtime'}",
        ]
        self._nodes[name] = Child(f"node {name}", "gridloop", arguments, node_log(folder, name))

    def kill_node(self, name: str) -> None:
        self._nodes.pop(name).kill()

    def ask_nodes(self, requests: Mapping[str, Request]) -> dict[str, Status]:
        return self._exchange(requests, Status)

    def tick_nodes(self, requests: Mapping[str, Request]) -> dict[str, Ticked]:
        return self._exchange(requests, Ticked)

    def poll_nodes(self) -> dict[str, Status]:
        """The statuses that have come in since the last call. Never waits."""
        statuses = {}
        for name, node in self._nodes.items():
            if node.busy and node.has_answered():
                statuses[name] = node.receive(Status)
            if not node.busy:
                node.send(Request())
        return statuses

    def close(self) -> None:
        # Nodes first, while the plant can still confirm their safe states.
        with self._stack as stack:
            for node in self._nodes.values():
                node.dismiss()
                stack.callback(node.close)
            self._nodes = {}

    def _launch(self, role: str) -> contextlib.closing[Child]:
        log = self._setup.folder / f"{role}.log"
        return contextlib.closing(Child(f"the {role}", f"{__package__}.{role}_process", [], log))

    def _exchange(self, requests: Mapping[str, Request], kind: type[T]) -> dict[str, T]:
        for name, request in requests.items():
            self._nodes[name].send(request)
        # A node may be waiting for a message from a process that has died.
        others = [self._broker, self._plant, *self._nodes.values()]
        return {name: self._nodes[name].receive(kind, others) for name in requests}
