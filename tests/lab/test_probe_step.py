"""The probe's measurements on emulated supplies whose true times are known, in virtual time."""

import asyncio
import re
import selectors
import signal
import tomllib
from itertools import pairwise
from types import SimpleNamespace

import pytest

from gridloop.configs.grid import Grid
from gridloop.configs.schema import convert
from gridloop.configs.signals import Reading, Setting
from gridloop.drivers.errors import BusyError, DeviceError, RefusedError
from gridloop.lab.probe import measurement
from gridloop.lab.probe.dc_response import expected_currents
from support import slow_supplies as emulator
from support.slow_supplies import LINES, SET_POINT, SlowSupplies, grid_text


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


ALL = ("psu1", "psu2", "psu3")


@pytest.mark.parametrize(
    "truth",
    [
        {"refresh": 0.6, "lag": 0.2},
        {"refresh": 0.6, "lag": 0.2, "noise": 0.01},
        {"refresh": 1.0, "lag": 0.1, "fall": 0.4},
        {"refresh": 0.25, "lag": 1.0},
        {"refresh": 2.0, "lag": 0.5},
    ],
    ids=str,
)
def test_a_step_finds_times_that_are_never_too_short_and_not_much_too_long(truth):
    trial = Trial(**truth)
    measured = trial.run()
    times, lag = measured.times()["psu1"], truth.get("fall", truth["lag"])
    assert truth["refresh"] <= times["refresh"] <= 1.25 * truth["refresh"]
    assert lag <= times["response_time"] <= 1.3 * lag + 0.05
    assert measured.problems == []
    assert len(list(measured.slower_than_declared())) == 2
    assert (min(trial.written()), max(trial.written()), trial.set_points) == (24, 24.5, [24] * 3)


@pytest.mark.parametrize("seed", range(3))
def test_an_unsteady_clock_is_declared_by_its_long_holds_and_not_by_their_mean(seed):
    times = Trial(refresh=0.6, jitter=0.5, seed=seed).run().times()["psu1"]
    assert times["refresh"] > 0.57  # the mean is 0.45


def test_a_quick_supply_needs_nothing_declared():
    measured = Trial(refresh=0, lag=0).run()
    assert measured.times() == {"psu1": {"refresh": 0, "response_time": 0}}
    assert list(measured.slower_than_declared()) == []


@pytest.mark.parametrize("seed", range(4))
def test_noise_shows_the_refresh_without_a_write(seed):
    trial = Trial(refresh=0.6, noise=0.01, seed=seed)
    measured = trial.run(None)
    assert 0.6 <= measured.times()["psu1"]["refresh"] <= 0.66
    assert "its refresh is 0.6 s" in next(measured.slower_than_declared())
    assert trial.written() == []


def test_neither_steady_readings_nor_a_drift_pass_for_a_refresh():
    assert Trial(refresh=0.6).run(None).times() == {}
    trial = Trial(refresh=0)
    trial.on_request = lambda *_: trial.bench.add_load(0, 0.0005)
    assert trial.run(None).times() == {}


def test_supplies_that_are_as_declared_and_wired_as_filed_raise_no_problem():
    trial = Trial(0.03, grid_text(1, 1, ", refresh = 0.6, response_time = 0.2"), noise=0.005)
    measured = trial.run(names=ALL)
    assert [*measured.problems, *measured.slower_than_declared()] == []
    assert set(measured.times()) == set(ALL)


@pytest.mark.parametrize(
    ("lines", "finding"),
    [
        (LINES | {(0, 1): 0.4}, r"psu1 and psu2 has about 0\.(39|4|41) Ω; the file has 0\.8 Ω"),
        (LINES | {(0, 2): 2.0}, r"psu1 and psu3 has about (1\.[89]|2|2\.[12]) Ω; the file has 1 Ω"),
        (LINES | {(0, 2): 1e9}, "psu1 and psu3 is open"),
    ],
)
def test_a_line_that_differs_from_the_file_is_named(lines, finding):
    problems = Trial(0.03, refresh=0.1, lag=0.05, lines=lines).run(names=ALL).problems
    assert re.search(finding, problems[0])


def test_the_expected_dc_response_agrees_with_the_emulated_network():
    trial = Trial(refresh=0, lag=0)
    trial.loop.close()
    before = trial.bench.truth()[1]
    trial.bench.write(1, SET_POINT, 2450)
    expected = expected_currents(trial.grid, {"psu1": 0, "psu2": 0.5, "psu3": 0}, {})
    assert list(expected.values()) == pytest.approx(trial.bench.truth()[1] - before)


@pytest.mark.parametrize(
    ("limits", "lowest", "highest"),
    [
        ("", 24, 25.5),
        ("command_max = 24.05\ncommand_min = 23.7", 23.7, 24),
        ("over_voltage = 24.3\ncommand_min = 23.99", 24, 24.4),
        ("over_current = 6.2\nslew = 3", 23.7, 24.3),
    ],
)
def test_a_step_that_is_too_large_is_cut_to_the_limits(limits, lowest, highest):
    trial = Trial(0.03, grid_text(1, 1, limits=limits), refresh=0.1, lag=0.05)
    measured = trial.run(100.0)
    assert (measured.problems, len(measured.times()["psu1"])) == ([], 2)
    assert lowest <= min(trial.written()) < max(trial.written()) <= highest
    assert trial.peak_currents[0] < 6
    slew = trial.grid.limits_of(trial.grid.generators[0]).slew
    for (before, _, old), (after, _, new) in pairwise(trial.bench.supplies[0].writes):
        assert abs(new - old) / 100 <= slew * (after - before) + 0.01


def test_a_trial_step_finds_lines_that_are_far_stiffer_than_filed():
    trial = Trial(0.03, lines={ends: ohms / 10 for ends, ohms in LINES.items()})
    trial.run(1.0)
    assert 2.5 < trial.peak_currents[0] < 5.5
    assert trial.set_points == [24] * 3


def test_an_output_that_is_off_is_left_alone():
    trial = Trial(on=False)
    assert "no converter can be stepped" in trial.run(names=ALL).problems[0]
    assert [trial.written(k) for k in range(3)] == [[], [], []]


def when_stepped(trial, action):
    """Call `action(kind)` at each of psu1's requests, once its set-point has been well moved."""

    def on_request(index, kind):
        if index == 0 and max(trial.written(), default=0) > 24.2:
            action(kind)

    trial.on_request = on_request


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_repeated_signals_end_the_steps_and_the_set_point_goes_back(number):
    trial, handler = Trial(0.03), signal.signal(number, lambda *_: pytest.fail("not caught"))
    try:
        when_stepped(trial, lambda _: signal.raise_signal(number))
        assert trial.run(names=ALL).signal == number
    finally:
        signal.signal(number, handler)
    assert (trial.set_points, trial.written(1)) == ([24] * 3, [])


@pytest.mark.parametrize(("outage", "put_back"), [(5, True), (1000, False)])
def test_a_device_that_falls_silent_gets_its_set_point_back_or_is_named(outage, put_back):
    trial, ends = Trial(0.03), []

    def fail(_):
        ends.append(trial.loop.now + outage)
        if trial.loop.now < ends[0]:
            raise DeviceError("no reply")

    when_stepped(trial, fail)
    problems = " ".join(trial.run().problems)
    assert "psu1 was not measured: no reply" in problems
    assert (trial.set_points[0] == 24, "NOT PUT BACK" not in problems) == (put_back, put_back)


def test_a_bug_in_the_probe_still_puts_the_set_point_back():
    trial = Trial(0.03)
    when_stepped(trial, lambda kind: kind == "read" and 1 / 0)
    with pytest.raises(ZeroDivisionError):
        trial.run()
    assert trial.set_points[0] == 24


def test_a_neighbour_that_reaches_its_limit_ends_the_step():
    trial = Trial(0.03)
    when_stepped(trial, lambda _: trial.bench.drawn[2] or trial.bench.add_load(2, 14.0))
    assert re.search("psu1 was not measured: psu3 (reached|gave)", trial.run(names=ALL).problems[0])
    assert trial.set_points == [24] * 3


def test_a_running_node_is_not_fought_and_a_stop_is_not_undone():
    trial = Trial(0.03)
    trial.on_request = lambda *_: setattr(trial.bench.supplies[0], "set_point", 24 + trial.loop.now)
    assert "Is its node running?" in trial.run().problems[0]
    assert trial.written() == []

    # This profile has no switch, so a stop sets 0 V.
    text = re.sub(r'(?m)^start = .*|.*name = "(output|set_current)".*', "", grid_text(1, 1))
    trial = Trial(0.03, text.replace('register = "output"', 'register = "command"'))
    supply, stops = trial.bench.supplies[0], iter([True])
    when_stepped(trial, lambda _: next(stops, False) and setattr(supply, "set_point", 0.0))
    assert "set it to 0 V, which was left" in " ".join(trial.run().problems)
    assert supply.set_point == 0


def test_a_supply_that_needs_remote_mode_or_is_often_busy_is_measured():
    text = grid_text(1, 1) + 'prepare = [{ register = "set_current", value = 1 }]'
    trial, kinds = Trial(0.03, text), []

    def on_request(_, kind):
        kinds.append(kind)
        if kind == "write" and "prepare" not in kinds:
            raise RefusedError("not in remote mode")
        if kind != "prepare" and len(kinds) % 5 == 0:
            raise BusyError("busy")

    trial.on_request = on_request
    assert 0.6 <= trial.run().times()["psu1"]["refresh"] < 0.7
    assert (kinds.count("prepare"), trial.set_points[0]) == (1, 24)


def test_a_device_that_ignores_its_set_point_is_named():
    trial = Trial(0.03)
    trial.on_request = lambda *_: setattr(trial.bench.supplies[0], "set_point", 24.0)
    (problem,) = trial.run().problems
    assert "ignores or limits it" in problem
