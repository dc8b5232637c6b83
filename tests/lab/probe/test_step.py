"""The probe's measurements on emulated supplies whose true times are known, in virtual time."""

import re
import signal
import tomllib
from itertools import pairwise

import pytest

from gridloop.configs.hardware.signals import Reading
from gridloop.configs.microgrid.grid import Grid
from gridloop.configs.parsing.schema import convert
from gridloop.drivers.errors import BusyError, DeviceError, RefusedError
from gridloop.lab.probe.dc_network import amps_per_volt
from gridloop.lab.probe.step_limits import largest_step
from support import slow_supplies as emulator
from support.probe_trial import Trial
from support.slow_supplies import COMMON_BUS, FEEDER, MESH, SET_POINT, STAR, grid_text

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


def on_layout(filed, true=None, device="", **truth):
    """A trial whose grid file has one layout, and whose bench may have another."""
    truth = {"refresh": 0.1, "lag": 0.05} | truth
    return Trial(0.03, grid_text(1, 1, device, layout=filed), layout=true or filed, **truth)


LAYOUTS = pytest.mark.parametrize(
    "layout", [MESH, COMMON_BUS, STAR, FEEDER], ids=["mesh", "common bus", "star", "feeder"]
)


@LAYOUTS
@pytest.mark.parametrize("names", [ALL, ("psu1",)], ids=len)
def test_any_layout_that_is_as_filed_is_measured_and_raises_no_problem(layout, names):
    trial = on_layout(layout, refresh=0.6, lag=0.2, noise=0.002)
    measured = trial.run(names=names)
    assert (measured.problems, list(measured.times())) == ([], list(names))
    assert "differs by" not in "".join(trial.said)
    for times in measured.times().values():
        assert 0.6 <= times["refresh"] <= 0.75
        # A reading's time is known only to within the requests round the write and round itself.
        assert 0.2 <= times["response_time"] <= 0.2 + 6 * trial.reply_time
    assert trial.set_points == [24] * 3
    assert trial.peak_currents[0] < 6


@pytest.mark.parametrize(
    ("filed", "lines", "finding"),
    [
        (MESH, {(0, 1): 0.4}, r"psu1 and psu2 has about 0\.(39|4|41) Ω \(the file has 0\.8 Ω"),
        (MESH, {(0, 2): 2.0}, r"psu1 and psu3 has about (1\.[89]|2|2\.[12]) Ω \(the file has 1 Ω"),
        (MESH, {(0, 2): 1e9}, "psu1 and psu3 is open"),
        (STAR, {(0, 3): 0.6}, r"psu1 and bus4 has about 0\.(5[789]|6|6[123]) Ω"),
        (
            STAR,
            {(0, 1): 0.5},
            r"psu1 and psu2 has about 0\.(4[6-9]|5|5[1-4]) Ω \(the file has none",
        ),
    ],
)
def test_a_line_that_differs_from_the_file_is_named(filed, lines, finding):
    problems = on_layout(filed, filed.with_lines(lines)).run(names=ALL).problems
    assert re.search(f"Likely the line between {finding}", problems[0])


def test_lines_in_series_cannot_be_told_apart_and_are_all_named():
    problems = on_layout(FEEDER, FEEDER.with_lines({(2, 3): 0.5})).run(names=ALL).problems
    assert re.search(r"bus3 and bus4 has about 0\.(4[4-9]|5|5[1-6]) Ω", problems[-1])
    assert problems[-1].count("the line between") == 3


def test_a_wrong_output_resistance_is_a_problem_on_a_common_bus_and_else_a_warning():
    resistances = (0.2, 0.05, 0.05)
    problems = on_layout(COMMON_BUS, COMMON_BUS._replace(resistances=resistances)).run().problems
    assert re.search(r"output resistance of psu1 is about 0\.(19|2|21) Ω", problems[0])
    trial = on_layout(MESH, MESH._replace(resistances=resistances))
    assert trial.run().problems == []
    assert re.match(r"Warning: .* of psu1 is about 0\.(19|2|21) Ω", trial.said[-1])


def test_a_step_that_hardly_moves_a_common_bus_is_timed_by_the_current():
    trial = Trial(0.01, grid_text(1, 1, layout=COMMON_BUS), layout=COMMON_BUS)
    measured = trial.run(0.07)  # which moves the bus by two counts
    assert measured.problems == []
    assert 0.2 <= measured.times()["psu1"]["response_time"] <= 0.26


def test_a_set_point_too_coarse_for_close_sharing_is_named():
    # 10 mV across 0.05 Ω and two more in parallel drive 0.133 A, of a rating of 5 A.
    stiff, soft = on_layout(COMMON_BUS), on_layout(MESH)
    assert stiff.run().problems == soft.run().problems == []
    assert "(0.01 V) moves its share by 2.7 points" in stiff.said[-1]
    assert "Warning" not in "".join(soft.said)


def test_leads_that_the_file_leaves_out_of_a_common_bus_are_named():
    problems = on_layout(COMMON_BUS, STAR).run(names=ALL).problems
    assert "join it to bus1 with a [[line]]" in problems[0]


def test_one_wrong_scale_among_the_currents_of_a_common_bus_is_named():
    trial = on_layout(COMMON_BUS)
    read = trial.bench.read
    trial.bench.read = lambda k: (
        (words := read(k)) | {emulator.CURRENT: words[emulator.CURRENT] // (10 if k == 1 else 1)}
    )
    assert "current of psu2 has 10 times the profile's scale" in trial.run(names=ALL).problems[0]


def test_a_supply_on_a_common_bus_that_is_off_or_idle_is_no_misfit():
    for key, value in [("on", False), ("set_point", 23.0)]:
        trial = on_layout(COMMON_BUS)
        setattr(trial.bench.supplies[0], key, value)
        trial.bench.supplies[0].target = 0.0
        trial.loop.now += 5
        measured = trial.run(names=ALL)
        assert [p for p in measured.problems if not p.startswith("psu1 was not measured")] == []
        assert all("response_time" in measured.times()[name] for name in ALL[1:])


@pytest.mark.parametrize(("charge", "lowest", "highest"), [(0.5, 24, 24.5), (0.05, 23.5, 24)])
def test_an_empty_battery_is_not_discharged_further(charge, lowest, highest):
    battery = f'name = "psu1"\nbattery = {{ capacity = 10, charge = {charge} }}'
    trial = Trial(0.03, grid_text(1, 1).replace('name = "psu1"', battery), refresh=0.1)
    assert trial.run().problems == []
    assert (min(trial.written()), max(trial.written())) == (lowest, highest)


def two_converters(more):
    """Two 0.1 Ω converters on one 48 V bus. `more` goes on from the second one's keys."""
    stage = "filter = { resistance = 0.1, inductance = 0.001, capacitance = 0.001 }"
    text = "".join(
        f'[[dg]]\nname = "{n}"\nrated_current = 10\nbus = "main"\n{stage}\n' for n in "ab"
    )
    return convert(tomllib.loads(f"grid.voltage = 48\n{text}{more}"), Grid, "grid")


def test_a_neighbours_full_battery_is_not_charged_and_its_register_outranks_the_file():
    grid = two_converters('battery = { capacity = 10, charge = 0.5 }\n[[bus]]\nname = "main"')

    def largest(charge):
        rest = {"a": Reading(48.0, 0.0), "b": Reading(48.0, 1.0, charge=charge)}
        return largest_step(grid, "a", 48.0, 1, rest, amps_per_volt(grid, "a", "ab"))

    # 5 A flow for each volt, and 80% of the room is used: 10 A at a, or the 1 A that b gives.
    assert largest(None)[0] == pytest.approx(1.6)
    assert largest(0.96) == (pytest.approx(0.16), "the battery of b is at its max_charge")


@pytest.mark.parametrize(("key", "siemens"), [("pv", 1.0), ("load", -1.0)])
def test_pv_takes_up_a_rise_as_a_resistor_would_and_a_constant_power_load_the_reverse(key, siemens):
    grid = two_converters(f'[[bus]]\nname = "main"\n{key}.power = {48**2}')
    assert amps_per_volt(grid, "a", "ab")["b"] == pytest.approx(-100 / (20 + siemens))


@LAYOUTS
def test_the_expected_dc_response_agrees_with_the_emulated_network(layout):
    trial = on_layout(layout, refresh=0, lag=0)
    trial.loop.close()
    before = trial.bench.truth()[1]
    trial.bench.write(1, SET_POINT, 2410)
    expected = list(amps_per_volt(trial.grid, "psu2", ALL).values())
    assert expected == pytest.approx((trial.bench.truth()[1] - before) / 0.1)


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
    trial = Trial(
        0.03, layout=MESH.with_lines({ends: ohms / 10 for ends, ohms in MESH.lines.items()})
    )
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
