"""A second plant needs nothing but the protocol of `sim_plant/interface.py`."""

import numpy as np
import pytest

from gridloop.configs.hardware.signals import LocalLoop, Reading, Setting
from gridloop.sim_plant import interface
from support.designs import TRIO, design_from, grid_from


class Source:
    """A voltage behind a resistor."""

    def __init__(self, plant, index):
        self.plant, self.index = plant, index
        self.command, self.loop = 48.0, LocalLoop(0.0, 0.0, 0.0, 0.0)

    def measure(self):
        return Reading(*self.plant.outputs[:, self.index].tolist(), False, True)

    def setting(self):
        return Setting(True, self.command, self.loop)

    def set_command(self, volts):
        self.command = volts

    def set_local_loop(self, loop):
        self.loop = loop

    def set_enabled(self, _enabled): ...
    def set_watchdog(self, _seconds): ...
    def feed_watchdog(self): ...


class Resistors:
    """The trio without its inductors and capacitors."""

    def __init__(self, grid, _effects, *, on_row, **_):
        self.grid, self.time, self.response_latency, self._on_row = grid, 0.0, 0.0, on_row
        self.converters = [Source(self, index) for index in range(3)]
        self._drawn = np.array([each.load.current for each in grid.generators])
        ends = np.array([[1, -1, 0], [0, 1, -1]])
        self._admittance = ends.T / [line.resistance for line in grid.lines] @ ends
        self._admittance += np.diag([1 / each.load.resistance for each in grid.generators])
        self.advance(0.0)

    def advance(self, to_time):
        loops, commands = zip(*[(c.loop, c.command) for c in self.converters], strict=True)
        pairs = zip(self.grid.generators, loops, strict=True)
        ohms = np.array([dg.filter.resistance - loop.current_gain for dg, loop in pairs])
        drive = np.add(commands, [loop.feedback(0.0, 0.0) for loop in loops])
        own = np.diag([1 - loop.voltage_gain for loop in loops] / ohms)
        volts = np.linalg.solve(self._admittance + own, drive / ohms - self._drawn)
        self.time, self.outputs = to_time, np.array([volts, drive / ohms - own @ volts])
        self._on_row(to_time, np.vstack([self.outputs, commands]).T.ravel().tolist())

    def schedule(self, events):
        for event in events:
            self._drawn[self.grid.place(event.dg)] += event.add_current

    begin = schedule


def test_the_nodes_bring_another_plant_to_the_same_rest(gridloop_testbed, monkeypatch):
    def run():
        bed = gridloop_testbed(grid_from(TRIO), design_from(TRIO))
        bed.inject("load", dg="b", add_current=4.0)
        return bed.run(15.0)

    circuit = run()
    monkeypatch.setattr(interface, "Plant", Resistors)
    resistors = run()
    assert resistors.current[-1] == pytest.approx(circuit.current[-1], abs=1e-3)
    assert resistors.sharing_error[-1] < 0.01
    assert (resistors.current != circuit.current).any()
