import logging
import re

import pytest

from gridloop.drivers.bounded_log import BoundedLog
from gridloop.drivers.errors import BusyError
from support.modbus import bench, in_loop


def counted(lines):
    return sum(int((re.findall(r"last of (\d+)", line) or [1])[0]) for line in lines)


def test_a_flood_is_bounded_counted_whole_and_ends_on_its_last_message(caplog):
    now = 0.0
    log = BoundedLog(logging.getLogger("flood"), lambda: now)
    for number in range(6000):
        now = number / 100
        log.log(logging.WARNING, f"{number}%")
    assert len(caplog.messages) == 6 + 11
    now += 5
    log.flush()
    assert caplog.messages[-1].startswith("5999% (the last of")
    assert counted(caplog.messages) == 6000

    caplog.clear()
    now += 30
    for number in range(7):
        log.log(logging.WARNING, str(number))
    assert caplog.messages == list("012345")


@in_loop
async def test_a_flapping_device_is_logged_seldom_with_a_count(caplog):
    async with bench() as (fake, device):
        sound = fake.answer
        for _ in range(50):
            fake.answer = lambda _, pdu: bytes((pdu[0] | 0x80, 6))
            with pytest.raises(BusyError):
                await device.read()
            fake.answer = sound
            await device.read()
    assert len(caplog.messages) < 15
    assert counted(caplog.messages) == 100
    assert "answers again" in caplog.messages[-1]


@in_loop
async def test_sound_readings_bring_out_what_was_held_back(caplog, monkeypatch):
    async with bench() as (fake, device):
        sound = fake.answer
        for _ in range(10):
            fake.answer = lambda _, pdu: bytes((pdu[0] | 0x80, 6))
            with pytest.raises(BusyError):
                await device.read()
            fake.answer = sound
            await device.read()
        monkeypatch.setattr("gridloop.drivers.bounded_log._BURST", 100)
        await device.read()
        assert counted(caplog.messages) == 20
