"""A user's driver for a supply that exists only in this file, with faults to switch on."""

import threading
from collections import defaultdict
from types import SimpleNamespace

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.drivers import OwnDriver, Reading, Setting
from support.modbus import PATIENT, grid_of

SUPPLIES = defaultdict(lambda: SimpleNamespace(on=False, volts=0.0, calls=[], before={}))
"""By the option `key`. `before` maps a method's name to a function that is called first."""


class Paper(OwnDriver):
    def __init__(self, setup):
        super().__init__(setup)
        self.supply, self.thread = SUPPLIES[setup.options["key"]], threading.get_ident()
        self.note("connect")

    def note(self, method):
        assert threading.get_ident() == self.thread
        self.supply.calls.append(method)
        self.supply.before.get(method, lambda: None)()

    def read(self):
        self.note("read")
        volts = self.supply.volts * self.supply.on
        return Reading(volts, volts / 16, enabled=self.supply.on)

    def read_setting(self):
        self.note("read_setting")
        return Setting(self.supply.on, self.supply.volts)

    def write(self, set_point):
        self.note("write")
        self.supply.volts = set_point

    def switch_on(self):
        self.note("switch_on")
        self.supply.on = True

    def switch_off(self):
        self.note("switch_off")
        self.supply.on = False

    def close(self):
        self.note("close")


class OnlyMeasures(OwnDriver):
    def read(self):
        return Reading(47.5, 1.5)


class SwitchesOnWithEachWrite(Paper):
    def write(self, set_point):
        self.supply.volts, self.supply.on = set_point, True


class ResetsOnConnecting(Paper):
    def __init__(self, setup):
        super().__init__(setup)
        self.supply.on = False


class OnlySaysOff(Paper):
    said = None

    def switch_off(self):
        self.said = False

    def read_setting(self):
        return Setting(self.supply.on if self.said is None else self.said, self.supply.volts)

    def read(self):
        return super().read()._replace(enabled=None)


class ReadsMillivolts(Paper):
    def read(self):
        return (reading := super().read())._replace(voltage=1000 * reading.voltage)


class CurrentReversed(Paper):
    def read(self):
        return (reading := super().read())._replace(current=-reading.current)


class SaysOffInWords(Paper):
    def read_setting(self):
        return Setting("OFF", self.supply.volts)


class Asynchronous(Paper):
    async def switch_off(self):
        self.supply.on = False


def paper_grid(driver="Paper", timeout=PATIENT, **keys):
    """A grid whose dg1 has that driver, and the new supply behind it."""
    key = len(SUPPLIES)
    at = Endpoint(driver=f"{__name__}:{driver}", options={"key": key}, timeout=timeout)
    return grid_of(at, Endpoint(port=1), **keys), SUPPLIES[key]
