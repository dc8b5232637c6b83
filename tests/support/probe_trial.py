"""Runs the probe's measurements on emulated supplies, in virtual time."""

import asyncio
import selectors
import tomllib
from types import SimpleNamespace

import pytest

from gridloop.configs.hardware.signals import Reading, Setting
from gridloop.configs.microgrid.grid import Grid
from gridloop.configs.parsing.schema import convert
from gridloop.lab.probe import measurement
from support import slow_supplies as emulator
from support.slow_supplies import SET_POINT, SlowSupplies, grid_text


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to the next timer in place of waiting for it."""

    def __init__(self):
        self.now = 0.0
        selector = selectors.SelectSelector()
        selector.select = self._skip
        super().__init__(selector)

    def time(self):
        return self.now

    def _skip(self, seconds):
        self.now += seconds
        return []


class Trial:
    """An emulated bench behind stand-ins for the drivers. `on_request` may raise, or meddle."""

    def __init__(self, reply_time=0.01, text=None, **truth):
        self.loop, self.reply_time = VirtualLoop(), reply_time
        self.bench = SlowSupplies(clock=self.loop.time, **truth)
        self.grid = convert(tomllib.loads(text or grid_text(1, 1)), Grid, "grid")
        self.on_request = lambda index, kind: None
        self.said, self.peak_currents = [], [0.0] * 3

    def run(self, volts=0.5, names=("psu1",)):
        findings = [SimpleNamespace(name=name, register_step=lambda _: 0.01) for name in names]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(measurement, "open_device", self._device)
            work = measurement.measure(self.grid, findings, volts, self.said.append)
            try:
                return self.loop.run_until_complete(work)
            finally:
                self.loop.close()

    def written(self, index=0):
        """The set-points that a supply got, in volts. It must have got nothing else."""
        writes = self.bench.supplies[index].writes
        assert {address for _, address, _ in writes} <= {SET_POINT}
        return [raw / 100 for _, _, raw in writes]

    @property
    def set_points(self):
        return [supply.set_point for supply in self.bench.supplies]

    def _device(self, grid, name, read_only):
        index = grid.names.index(name)

        async def ask(kind, action):
            await asyncio.sleep(self.reply_time / 2)
            self.on_request(index, kind)
            reply = action()
            await asyncio.sleep(self.reply_time / 2)
            return reply

        async def read():
            words = await ask("read", lambda: self.bench.read(index))
            volts, amps = words[emulator.VOLTAGE] / 100, words[emulator.CURRENT] / 100
            self.peak_currents[index] = max(self.peak_currents[index], amps)
            return Reading(volts, amps, bool(words[emulator.LIMITED]), bool(words[emulator.OUTPUT]))

        async def read_setting():
            words = await ask("setting", lambda: self.bench.read(index))
            return Setting(bool(words[emulator.OUTPUT]), words[SET_POINT] / 100, None)

        async def write(volts):
            assert not read_only
            await ask("write", lambda: self.bench.write(index, SET_POINT, round(100 * volts)))

        return SimpleNamespace(
            read=read,
            read_setting=read_setting,
            write=write,
            prepare=lambda: ask("prepare", lambda: None),
            close=lambda: asyncio.sleep(0),
        )
