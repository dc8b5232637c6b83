"""The rules round every kind of device, on an output whose answers the test scripts."""

import asyncio
import itertools
from types import SimpleNamespace

import pytest

from gridloop.drivers import guarded
from gridloop.drivers.errors import BusyError, DeviceError, TurnedAwayError, WithdrawnError
from gridloop.drivers.guarded import GuardedDevice
from support.modbus import in_loop

ON, BUSY = DeviceError("still on"), BusyError("busy")


class ScriptedOutput:
    """Each look takes the next of `looks`, and the last one stays."""

    state_delay = 2.5

    def __init__(self, *looks):
        self.looks, self.log, self.may_send = list(looks), [], asyncio.Event()

    async def write(self, command, local_loop, guard):
        await self.may_send.wait()
        guard()
        self.log.append(command)

    start = write

    async def prepare(self, guard):
        await self.write("prepare", None, guard)

    async def switch_off(self):
        self.log.append("off")
        if isinstance(self.looks[0], TurnedAwayError):
            raise self.looks.pop(0)
        return await self.read_back()

    async def read_back(self):
        self.log.append("look")
        return self.looks.pop(0) if self.looks[1:] else self.looks[0]

    def sever(self):
        self.log.append("sever")

    def twin(self):
        return self

    async def close(self):
        self.log.append("close")


@pytest.fixture(autouse=True)
def a_second_for_each_look(monkeypatch):
    monkeypatch.setattr(guarded, "monotonic", itertools.count().__next__)
    monkeypatch.setattr(guarded, "STATE_POLL", 0)
    monkeypatch.setattr(guarded, "_RECONNECT_PAUSE", 0)


async def looks_of_a_failed_stop(device, output):
    output.log.clear()
    with pytest.raises(DeviceError):
        await device.stop()
    return output.log.count("look")


@pytest.mark.parametrize("call", [("prepare",), ("write", 48.0), ("start", 48.0)])
@in_loop
async def test_a_stop_withdraws_the_calls_before_it_and_not_those_after(call):
    device = GuardedDevice(output := ScriptedOutput(True))
    waiting = asyncio.create_task(getattr(device, call[0])(*call[1:]))
    await asyncio.sleep(0)
    assert await device.stop()
    output.may_send.set()
    await device.start(47.0)
    with pytest.raises(WithdrawnError):
        await waiting
    assert output.log == ["off", "look", 47.0]


@pytest.mark.parametrize("verdict", [True, False])
@in_loop
async def test_a_stop_waits_for_the_output_to_follow(verdict):
    assert await GuardedDevice(ScriptedOutput(ON, BUSY, ON, verdict)).stop() is verdict


@in_loop
async def test_an_output_that_is_known_to_be_stuck_gets_one_look_until_it_is_started():
    device = GuardedDevice(output := ScriptedOutput(ON))
    assert [await looks_of_a_failed_stop(device, output) for _ in range(3)] == [4, 1, 1]
    output.may_send.set()
    await device.start(48.0)
    assert await looks_of_a_failed_stop(device, output) == 4


@in_loop
async def test_a_busy_device_does_not_count_as_stuck():
    device = GuardedDevice(output := ScriptedOutput(BUSY))
    assert [await looks_of_a_failed_stop(device, output) for _ in range(2)] == [4, 4]


@in_loop
async def test_another_thread_frees_the_connections_tries_twice_and_ends_all_commands():
    output = ScriptedOutput(TurnedAwayError("taken"), True)
    device = GuardedDevice(output, SimpleNamespace(sever=lambda: output.log.append("meter")))
    assert await asyncio.to_thread(device.stop_from_thread) is True
    assert output.log == ["sever", "meter", "off", "off", "look", "close"]
    output.may_send.set()
    assert await device.stop()
    with pytest.raises(WithdrawnError):
        await device.start(48.0)
