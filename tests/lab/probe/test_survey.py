import asyncio
import re
import socket
import time
import tomllib

import pytest
from click.testing import CliRunner

from gridloop.cli.main import main
from gridloop.configs.hardware.signals import Reading
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.components import Battery
from gridloop.configs.microgrid.devices import connections
from gridloop.configs.microgrid.grid import Grid
from gridloop.configs.parsing.schema import convert
from gridloop.lab.probe.cross_checks import check_bench
from gridloop.lab.probe.summary import describe, recommend
from gridloop.lab.probe.survey import Findings, Survey, Timing, probe_generator
from gridloop.testbed.broker import LocalBroker
from support.modbus import PLAIN, grid_of, in_loop, scripted
from support.slow_supplies import COMMON_BUS, FEEDER, STAR, SlowSupplies, grid_text

FLOATS = """
register = [
    { name = "voltage", address = 10, type = "float32" },
    { name = "current", address = 20, type = "float32" },
    { name = "command", address = 30, type = "float32" },
]
stop = [{ register = "command", value = 0 }]
"""
MODICON = PLAIN.replace("address = ", "address = 4000").replace("40000", "40005")


async def probed(text, words, refused=(), transport="tcp"):
    async with scripted(transport, words) as fake:
        fake.refused = set(refused)
        found = await probe_generator(grid_of(fake.endpoint, profiles={"test": text}), "dg1", 3)
    assert fake.asked
    assert fake.writes == []
    return found


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@in_loop
async def test_a_sound_device_shows_raw_and_decoded_values(transport):
    found = await probed(FLOATS, {10: 0x4242, 20: 0x4020}, transport=transport)
    lines = [" ".join(line.split()) for line in describe(found)]
    assert "voltage holding 10 4242 0000 48.5 V" in lines
    assert "current holding 20 4020 0000 2.5 A" in lines
    assert found.problems == []
    assert len(found.timing.seconds) == 3


@pytest.mark.parametrize(
    ("text", "words", "refused", "hint"),
    [
        (FLOATS, {11: 0x4242}, (), 'word_order = "little" (48.5 V)'),
        (FLOATS, {10: 0x4042}, (), 'byte_order = "little" (48 V)'),
        (FLOATS, {9: 0x4242, 10: 0x0001}, (), "address = 9 (48.5 V)"),
        (FLOATS, {10: 0x4048, 11: 0x4000}, (), 'type = "float64" (48.5 V)'),
        (MODICON, {4: 4800}, (40005,), 'notation = "modicon" (48 V)'),
        (PLAIN, {0: 48000, 3: 1}, (), "scale = 0.001 (48 V)"),
        (PLAIN, {0: 4800, 1: 3000, 3: 1}, (), "scale = 0.001 (3 A)"),
        (PLAIN, {0: 1500, 3: 1}, (), "against the device's manual"),
        (PLAIN, {0: 4800}, (1,), "refuses to read current"),
        (PLAIN.replace("2, scale = 0.01", "2, scale = 0.0001"), {0: 4800}, (), "does not fit"),
    ],
)
@in_loop
async def test_likely_mistakes_are_pointed_out(text, words, refused, hint):
    (problem,) = (await probed(text, words, refused)).problems
    assert hint in problem


def exception(code):
    return lambda frame: frame[:4] + bytes((0, 3, frame[6], frame[7] | 0x80, code))


@pytest.mark.parametrize(
    ("transport", "mangle", "named"),
    [
        ("tcp", exception(6), "stayed busy"),
        ("tcp", exception(5), "stayed busy"),
        ("tcp", exception(4), "device failure"),
        ("tcp", exception(10), "gateway has no path"),
        ("tcp", lambda frame: frame[:6] + b"\x07" + frame[7:], "wrong unit"),
        ("tcp", lambda frame: frame[:7] + b"\x04" + frame[8:], "wrong function"),
        ("rtu", lambda frame: frame[:-1] + bytes((frame[-1] ^ 1,)), "checksum"),
    ],
)
@in_loop
async def test_an_odd_reply_is_named_and_the_profile_is_not_blamed(
    transport, mangle, named, monkeypatch
):
    monkeypatch.setattr("gridloop.lab.probe.survey._BUSY_PAUSES", (0.001, 0.001))
    async with scripted(transport, {0: 4800}, timeout=20 if transport == "tcp" else 0.5) as fake:
        fake.mangle = mangle
        found = await probe_generator(grid_of(fake.endpoint, profiles={"test": PLAIN}), "dg1", 3)
    assert found.problems
    for problem in found.problems:
        assert named in problem
        assert not re.search("no reply|set gap|Likely|address, type", problem)


@in_loop
async def test_a_device_that_is_busy_now_and_then_is_asked_again():
    async with scripted(words={0: 4800}) as fake:
        fake.mangle = lambda frame: frame if len(fake.requests) % 3 else exception(6)(frame)
        found = await probe_generator(grid_of(fake.endpoint, profiles={"test": PLAIN}), "dg1", 5)
    assert (found.problems, found.reading.voltage, len(found.timing.seconds)) == ([], 48, 5)
    assert f"busy for {len(fake.requests) // 3} of the requests" in "".join(describe(found))


@pytest.mark.parametrize("key", ["gap = 0.03", "max_request_rate = 30"])
@in_loop
async def test_the_profiles_pace_is_kept(key):
    async with scripted(words={0: 4800}) as fake:
        grid, began = grid_of(fake.endpoint, profiles={"test": key + PLAIN}), time.monotonic()
        await probe_generator(grid, "dg1", 3)
    assert time.monotonic() - began >= 0.03 * (len(fake.requests) - 1) > 0.1


@in_loop
async def test_an_idle_supply_is_no_problem():
    assert (await probed(PLAIN, {0: 5, 2: 4800})).problems == []


def test_a_current_that_is_ten_times_too_small_shows_against_the_loads():
    grid = grid_of(Endpoint(), Endpoint())
    (problem,) = check_bench(grid, {"dg1": Reading(48.0, 0.4), "dg2": Reading(47.5, 1.97)})
    assert problem.startswith("dg1: current reads 0.4 A")
    assert "10 times" in problem


def bench_problems(layout, scales=(1, 1, 1), text=None):
    """What the probe makes of an emulated bench's true readings, with the currents scaled."""
    grid = convert(tomllib.loads(text or grid_text(1, 1, layout=layout)), Grid, "grid")
    volts, amps = SlowSupplies(layout=layout).truth()
    return check_bench(grid, dict(zip(grid.names, map(Reading, volts, amps * scales), strict=True)))


@pytest.mark.parametrize(
    ("layout", "scales", "subject"),
    [
        (COMMON_BUS, (0.1, 0.1, 0.1), "bus1: the currents add up to 1.19 A"),
        (STAR, (1, 1, 0.1), "psu3: current reads"),
        (FEEDER, (0.1, 0.1, 1), "bus1: the currents add up to"),
    ],
)
def test_a_wrong_scale_shows_on_shared_buses_and_through_load_buses(layout, scales, subject):
    assert bench_problems(layout) == []
    (problem,) = bench_problems(layout, scales)
    assert problem.startswith(subject)
    assert "10 times" in problem


def test_pv_is_counted_but_may_be_dark():
    text = grid_text(1, 1, layout=COMMON_BUS).replace("resistance = 2.0", "current = 40")
    grid = convert(tomllib.loads(text.replace("load =", "pv.power = 864\nload =")), Grid, "grid")

    def problems(amps):
        return check_bench(grid, dict.fromkeys(grid.names, Reading(24.0, amps / 3)))

    # The PV gives 36 A of the load's 40 A. At night the generators give ten times the rest.
    assert problems(4) == problems(40) == []
    assert "draw 4 A" in problems(0.4)[0]


def test_generators_that_read_different_voltages_are_not_on_one_bus():
    grid = convert(tomllib.loads(grid_text(1, 1, layout=COMMON_BUS)), Grid, "grid")
    readings = {"psu1": Reading(24.0, 6.0), "psu2": Reading(23.9, 6.0)}
    assert check_bench(grid, readings | {"psu3": Reading(0.0, 0.0, enabled=False)}) == []
    (problem,) = check_bench(grid, readings | {"psu3": Reading(22.0, 0.0)})
    assert problem.startswith("psu1 reads 24 V and psu3 22 V")


@pytest.mark.parametrize(("raw", "hint"), [(1, None), (80, "0.01 (80%)"), (805, "0.001 (80%)")])
@in_loop
async def test_a_charge_in_percent_is_pointed_out(raw, hint):
    text = PLAIN.replace("register = [", 'register = [{ name = "charge", address = 9 },', 1)
    async with scripted(words={0: 4800, 9: raw}) as fake:
        grid = grid_of(fake.endpoint, profiles={"test": text}, battery=Battery(10.0))
        problems = (await probe_generator(grid, "dg1", 1)).problems
    assert [problem.partition("scale = ")[2] for problem in problems] == [f"{hint}."] * bool(hint)


def test_ticks_add_up_on_a_shared_line_and_a_slow_broker_lengthens_max_age():
    def advice(endpoint, broker, declared=0.0):
        grid = grid_of(endpoint, endpoint, endpoint)
        findings = [
            Findings(
                name, [Survey(connections(grid, name)[0], [], [])], None, Timing([0.003, 0.004])
            )
            for name in grid.names
        ]
        return recommend(findings, Timing([broker]), declared)

    assert advice(Endpoint(), 0.001) == (0.02, 0.06)
    assert advice(Endpoint(transport="rtu", serial_port="line"), 0.001) == (0.05, 0.15)
    assert advice(Endpoint(), 0.045) == (0.02, 0.14)
    assert advice(Endpoint(), 0.001, declared=0.25) == (0.25, 0.75)


def grid_file(folder, device_port, broker_port):
    path = folder / "grid.toml"
    device = f'device = {{ profile = "plain.toml", port = {device_port}, timeout = 20 }}'
    (folder / "plain.toml").write_text(PLAIN)
    path.write_text(
        f'grid.voltage = 48\nbroker.port = {broker_port}\nline = [{{ between = ["a", "b"], '
        "resistance = 1 }]\n"
        + "".join(f'[[dg]]\nname = "{name}"\nrated_current = 5\n{device}\n' for name in "ab")
    )
    return str(path)


@in_loop
async def test_the_command_times_devices_and_broker(tmp_path, request):
    broker = LocalBroker()
    request.addfinalizer(broker.stop)
    broker.start()
    async with scripted(words={0: 4800}) as fake:
        arguments = ["probe", grid_file(tmp_path, fake.endpoint.port, broker.port), "--samples=5"]
        result = await asyncio.to_thread(CliRunner().invoke, main, arguments)
    assert result.exit_code == 0, result.output
    assert "A message through the broker takes" in result.output
    assert "period = " in result.output
    assert (fake.writes, {unit for unit, _ in fake.requests}) == ([], {1, 2})


def test_the_command_reports_what_is_out_of_reach(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        result = CliRunner().invoke(main, ["probe", grid_file(tmp_path, port, port)])
    assert result.exit_code == 1
    assert result.output.count("no connection (Connection refused)") == 2
    assert "no connection to the broker" in result.output
    assert "period = " not in result.output


@pytest.mark.parametrize("volts", ["0", "-1", "nan", "inf"])
def test_a_step_must_be_a_positive_number(volts):
    result = CliRunner().invoke(main, ["probe", "no-such-grid.toml", f"--step={volts}"])
    assert (result.exit_code, "--step" in result.output) == (2, True)
