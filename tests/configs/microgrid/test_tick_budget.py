import re

import pytest
from msgspec.structs import replace

from gridloop.configs.hardware.profile import load_profile
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.grid import Control
from gridloop.configs.microgrid.tick_budget import longest_ticks, period_warnings, shortest_period
from gridloop.configs.shipped import shipped
from support.modbus import PLAIN, grid_of, in_loop, opened, scripted

BEATING = PLAIN.replace(
    "register = [",
    'heartbeat = [{ register = "n", value = "counter" }]\nregister = [{ name = "n", address = 8 },',
)


def at(grid, period):
    return replace(grid, control=Control(period=period))


def on_line(port, unit, profile="test", **keys):
    return Endpoint(profile, "rtu", serial_port=port, unit=unit, **keys)


def needed(grid):
    """The seconds that the worst warning states."""
    return float(re.search(r"take (\S+) s", period_warnings(at(grid, 1e-6))[0])[1])


@pytest.mark.parametrize(
    ("text", "meter"),
    [
        (PLAIN, None),
        (BEATING, None),
        ("write_function = 6\n" + BEATING, "sunspec-714"),
        ("write_function = 23\n" + PLAIN, None),
        (shipped("profiles")["gridloop-sim"].read_text(), "pzem-017"),
        (shipped("profiles")["typhoon-hil"].read_text(), None),
    ],
    ids=["plain", "heartbeat", "sunspec meter", "function 23", "pzem meter", "typhoon"],
)
@in_loop
async def test_the_budget_is_the_time_of_the_bytes_that_the_driver_sends(text, meter):
    async with scripted("rtu-over-tcp", baudrate=300, stop_bits=1) as fake:
        replies = []
        fake.mangle = lambda frame: replies.append(frame) or frame
        fake.words[50][0] = 714
        keys = {"meter": replace(fake.endpoint, profile=meter, unit=50)} if meter else {}
        # The second generator is never opened, and has a line of its own.
        grid = grid_of(fake.endpoint, on_line("other", 2, baudrate=10**6), profiles={"test": text})
        grid = replace(grid, generators=(replace(grid.generators[0], **keys), grid.generators[1]))
        async with opened(grid) as device:
            for _ in range(2):
                del fake.frames[:], replies[:]
                await device.read()
                await device.write(48.0)
    frames = [*map(bytes.fromhex, fake.frames), *replies]
    on_wire = sum(len(frame) + 3.5 for frame in frames) * 10 / 300
    waits = sum(unit == 50 for unit, _ in fake.requests[-len(replies) :])
    waiting = waits * load_profile(meter).reply_time if meter else 0
    assert needed(grid) == pytest.approx(on_wire + waiting, rel=0.005)


@pytest.mark.parametrize("name", ["gridloop-sim", "gridloop-sim-23", "ea-psb", "riden-rd6012"])
@in_loop
async def test_the_longest_tick_allows_a_timeout_for_each_request_that_the_driver_makes(name):
    # The Riden's model number, the nominal values of the Elektro-Automatik, and the meter's model.
    async with (
        scripted(words={0: 60121, 121: 0x42A0, 123: 0x4220}, profile=name) as fake,
        scripted(words={0: 714}, profile="sunspec-714") as meter,
    ):
        grid = grid_of(fake.endpoint, Endpoint(port=1))
        first = replace(grid.generators[0], meter=meter.endpoint)
        grid = replace(grid, generators=(first, grid.generators[1]))
        async with opened(grid) as device:
            await device.read()
            await device.read_setting()
            await device.start(48.0, None)
            await device.stop()
    made = len(fake.requests) + len(meter.requests)
    assert made + 2 <= longest_ticks(grid)["dg1"] / fake.endpoint.timeout <= made + 10


def test_each_device_on_a_shared_line_lengthens_the_longest_tick():
    def longest(count):
        line = [on_line("port", unit, timeout=1) for unit in range(1, count + 1)]
        return longest_ticks(grid_of(*line, profiles={"test": PLAIN}))["dg1"]

    # A dead device holds the line for two timeouts before each of at least six requests.
    assert longest(3) - longest(2) >= 12


def test_quick_devices_on_tcp_need_no_time():
    grid = at(grid_of(Endpoint(), Endpoint()), 1e-4)
    assert (shortest_period(grid), period_warnings(grid)) == (0, [])


@pytest.mark.parametrize(
    ("keys", "period", "cause"),
    [
        ("max_request_rate = 5", 0.44, "2 requests of a device that serves 5 a second"),
        ("reply_time = 0.1", 0.22, "2 requests take 0.2 s (a reply_time of 0.1 s)"),
        ("gap = 0.15", 0.33, "2 requests take 0.3 s (a gap of 0.15 s)"),
    ],
)
def test_each_cause_is_named_with_a_period_that_works(keys, period, cause):
    grid = grid_of(Endpoint("test"), Endpoint(), profiles={"test": f"{keys}\n{PLAIN}"})
    (warning,) = period_warnings(at(grid, 0.1))
    assert warning.startswith("dg1 cannot hold a period of 0.1 s")
    assert cause in warning
    assert f"period = {period} " in warning
    assert shortest_period(grid) == period
    assert period_warnings(at(grid, period)) == []


def test_only_devices_on_one_line_add_up():
    def period(*endpoints):
        return shortest_period(grid_of(*endpoints, profiles={"test": "reply_time = 0.1\n" + PLAIN}))

    shared = [on_line("a", unit) for unit in (1, 2, 3)]
    gateway = [Endpoint("test", "rtu-over-tcp", unit=unit) for unit in (1, 2, 3)]
    assert period(*shared) == period(*gateway) == 0.71
    assert period(*(on_line(port, 1) for port in "abc")) == 0.24
    # The same port and unit three times can only be three machines.
    assert period(*[on_line("a", 1)] * 3) == 0.24
    assert period(*(Endpoint("test", unit=1, address_offset=k) for k in (0, 10, 20))) == 0.66
    (warning,) = period_warnings(
        at(grid_of(*(on_line("a", k, "riden-rd6006") for k in (1, 2))), 0.3)
    )
    assert warning.startswith("dg1, dg2 cannot hold a period of 0.3 s: they share the line a")
