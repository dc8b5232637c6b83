"""Real nodes on the simulated plant, stepped by hand, with nothing between them and their test."""

from functools import partial

from gridloop.configs.experiments.plant_effects import PlantEffects
from gridloop.protocol.wire import decode_status
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.node.node import Node, Ports
from gridloop.runtime.node.order_service import Facilities, OrderService
from gridloop.runtime.node.saved_state import SavedState
from gridloop.sim_plant.plant import Plant
from gridloop.testbed.memory_backend import DirectDevice, run_at_once
from support.links import BytesLink


class UnwiredNodes:
    """They hear no neighbour. `on_reply` and `on_status` are given what they publish."""

    def __init__(self, grid, design=None, effects=None, seed=0):
        self.grid, self.time = grid, 0.0
        self.plant = Plant(grid, effects or PlantEffects(), seed=seed)
        self.converters = dict(zip(grid.names, self.plant.converters, strict=True))
        self.devices = {
            name: DirectDevice(each, 0.0, gives_charge=True)
            for name, each in self.converters.items()
        }
        self.nodes, self.services = {}, {}
        self.stored = dict.fromkeys(grid.names, design)
        self.store = self.stored.__setitem__
        self.on_reply = self.on_status = lambda name, message: None
        self._saved_states = dict.fromkeys(grid.names, SavedState())
        self._steps = 0

    def now(self):
        return self.time

    def start(self, name, how="standby"):
        """Start a node, in place of any that runs."""
        publish, design = partial(self._publish, name), self.stored[name]
        remember = partial(self._saved_states.__setitem__, name)
        plan = Plan(design.grid if design else self.grid, name, design)
        link = BytesLink(plan, publish)
        ports = Ports(self.devices[name], self.now, link, lambda _: None, remember)
        self.nodes[name] = node = Node(plan, ports, how, self._saved_states[name])
        facilities = Facilities(store=lambda design: self.store(name, design))
        self.services[name] = OrderService(node, facilities)

    def step(self):
        for name, node in self.nodes.items():
            run_at_once(node.tick())
            self.services[name].advance()
        self._steps += 1
        self.time = self._steps * self.grid.control.period
        self.plant.advance(self.time)

    def run(self, seconds):
        for _ in range(round(seconds / self.grid.control.period)):
            self.step()

    def _publish(self, name, topic, payload):
        if "/reply/" in topic:
            self.on_reply(name, payload)
        elif "/status/" in topic:
            self.on_status(name, decode_status(payload))
