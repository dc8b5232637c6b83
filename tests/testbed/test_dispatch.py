"""Set-points and batteries in the whole closed loop, judged from the plant's own currents."""

import json

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs import InputError
from gridloop.configs.designs.design_file import sealed
from gridloop.reporting.run_reader import load_run
from gridloop.runtime import ControlLaw, DesignedLaw
from support.bench import gridloop
from support.designs import TRIO, design_from, grid_from

RATED = np.array([20.0, 10.0, 15.0])
PACK = """
[[dg]]
name = "{name}"
bus = "main"
rated_current = 10.0
filter = {{ resistance = 0.1, inductance = 0.001, capacitance = 0.001 }}
battery = {{ capacity = {capacity}, charge = {charge} }}
device = {{ profile = "{profile}" }}
"""


def packs(charges, capacities=(0.1, 0.1, 0.1), profile="gridloop-sim"):
    """Three packs on one bus with a load of 12 A."""
    text = "[grid]\nvoltage = 48.0\n"
    text += '[[bus]]\nname = "main"\nload = { resistance = 4.0 }\n'
    for name, charge, capacity in zip("abc", charges, capacities, strict=True):
        text += PACK.format(name=name, charge=charge, capacity=capacity, profile=profile)
    return text


@pytest.fixture
def start(gridloop_testbed):
    def start(text=TRIO, **options):
        return gridloop_testbed(grid_from(text), design_from(text), **options)

    return start


def charges_of(record):
    return np.column_stack(list(record.charge.values()))


def test_a_weight_is_ramped_in_and_divides_the_share(start):
    testbed = start()
    testbed.run(3.0)
    testbed.inject("set", dg="b", weight=2.0)
    testbed.inject("set", dg="c", weight=0.5)
    record = testbed.run(12.0)
    shares = record.current[-1] / RATED / [1, 2, 0.5]
    assert shares == pytest.approx(shares[0], abs=0.002)
    assert record.share[-1] == pytest.approx(shares)
    assert np.abs(np.diff(record.current[record.time > 2] / RATED, axis=0)).max() < 0.02
    assert record.voltage[-1].mean() == pytest.approx(48, abs=0.02)
    assert not testbed.alarms


def test_a_high_weight_stops_at_the_rating(start):
    testbed = start()
    testbed.inject("set", dg="b", weight=5.0)
    testbed.inject("load", dg="b", add_current=5.0)
    record = testbed.run(15.0)
    assert record.current[-1, 1] == pytest.approx(10.0, abs=0.02)
    assert record.current[-1, 0] / 20 == pytest.approx(record.current[-1, 2] / 15, abs=0.001)
    assert record.sharing_error[-1] < 0.1


def test_the_mean_voltage_of_the_live_generators_is_ramped_to_the_set_one(start):
    testbed = start()
    testbed.inject("set", at=2.0, voltage=50.0)
    record = testbed.run(10.0)
    mean = record.voltage[record.time > 1].mean(axis=1)
    assert mean[-1] == pytest.approx(50.0, abs=0.005)
    assert np.abs(np.diff(mean)).max() < 0.1
    assert mean.max() < 50.1
    testbed.inject("unplug", dg="c")
    assert testbed.run(10.0).voltage[-1, :2].mean() == pytest.approx(50.0, abs=0.005)


def test_a_restarted_node_keeps_its_set_points_without_a_bump(start):
    testbed = start()
    testbed.inject("set", voltage=47.0, dg="b", weight=1.5)
    before = testbed.run(12.0).current[-1]
    testbed.inject("node_crash", dg="b", restart_after=0.5)
    record = testbed.run(6.0)
    assert np.abs(record.current[record.time > 12] - before).max() < 0.02
    assert record.voltage[-1].mean() == pytest.approx(47.0, abs=0.005)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dg": "a", "weight": 5.5}, "outside the range .* Give 0.2 to 5"),
        ({"voltage": 50.5}, "Give 45.6 to 50.4 V"),
        ({"dg": "a"}, "takes 'voltage', or 'dg' and 'weight'"),
        ({}, "takes 'voltage', or 'dg' and 'weight'"),
        ({"dg": "z", "weight": 2.0}, "no generator 'z'"),
    ],
)
def test_a_set_event_that_nodes_would_refuse_is_refused_beforehand(start, keys, message):
    with pytest.raises(InputError, match=message):
        start().inject("set", **keys)


def test_a_law_that_cannot_restore_the_voltage_still_takes_a_weight(start):
    class Own(DesignedLaw):
        restore_to = ControlLaw.restore_to

    testbed = start(law=Own)
    with pytest.raises(InputError, match="restore_to"):
        testbed.inject("set", voltage=49.0)
    testbed.inject("set", dg="a", weight=0.5)
    current = testbed.run(12.0).current[-1]
    assert current[0] / 10 == pytest.approx(current[1] / 10, abs=0.003)


@pytest.mark.parametrize("profile", ["gridloop-sim", "gridloop-sim-battery"])
def test_three_packs_halve_their_gap_while_half_of_the_charge_is_drawn(start, profile):
    testbed = start(packs((0.9, 0.6, 0.7), profile=profile))
    testbed.inject("node_crash", at=15.0, dg="a", restart_after=0.3)
    record = testbed.run(33.0)
    charges = charges_of(record)
    assert charges[-1].sum() == pytest.approx(1.1, abs=0.01)
    assert np.ptp(charges[-1]) < 0.15
    assert record.sharing_error[-1] < 1
    assert not testbed.alarms + testbed.trips


def test_unequal_packs_come_together_while_charging_and_each_leaves_when_full(start):
    testbed = start(packs((0.3, 0.7, 0.9), capacities=(0.12, 0.06, 0.04)))
    testbed.inject("pv", bus="main", power=48 * 20.0)
    record = testbed.run(30.0)
    charges, late = charges_of(record), record.time > 3
    assert np.ptp(charges[-1]) < 0.4
    assert 0.94 < charges[-1, 2] <= charges[:, 2].max() < 0.955
    assert abs(record.current[-1, 2]) < 0.3
    assert np.abs(np.diff(record.current[late], axis=0)).max() < 0.02
    assert np.abs(record.voltage[late] - 48).max() < 0.05
    # It takes part again at once in the other direction.
    testbed.inject("pv", bus="main", power=0.0)
    assert testbed.run(3.0).current[-1, 2] > 2
    assert not testbed.alarms + testbed.trips


def test_an_empty_pack_leaves_and_the_last_ones_warn_and_then_trip(start):
    testbed = start(packs((0.13, 0.4, 0.4)))
    record = testbed.run(12.0)
    assert record.charge["a"].min() > 0.098
    assert abs(record.current[-1, 0]) < 0.4
    assert not testbed.alarms + testbed.trips
    record = testbed.run(14.0)
    assert ["past its min_charge" in trip.text for trip in testbed.trips] == [True] * 3
    assert any("at its min_charge and still gives" in alarm.text for alarm in testbed.alarms)
    assert charges_of(record).min() > 0.07


def test_a_generator_is_not_overloaded_while_a_low_pack_has_room(start):
    text = packs((0.2, 0.2, 0.2), capacities=(50, 50, 50))
    text = text.replace("battery = { capacity = 50, charge = 0.2 }\n", "", 1)
    testbed = start(text)
    testbed.inject("load", bus="main", add_current=12.0)
    assert testbed.run(15.0).current[-1] == pytest.approx([10.0, 7.0, 7.0], abs=0.05)


def test_a_stored_design_without_a_range_takes_no_weight(gridloop_testbed):
    design = sealed(replace(design_from(TRIO), notes=()))
    with pytest.raises(InputError, match="weights of 1 alone"):
        gridloop_testbed(design.grid, design).inject("set", dg="a", weight=2.0)


def test_a_run_in_processes_is_judged_and_reported_by_its_set_points(tmp_path):
    (tmp_path / "grid.toml").write_text(TRIO)
    (tmp_path / "set.toml").write_text(
        'duration = 9.0\n[[event]]\nat = 0.2\nkind = "set"\nvoltage = 49.0\n'
        'dg = "b"\nweight = 1.5\n'
        "[expect]\nsharing_error = 0.5\nmean_voltage_error = 0.001\nno_trip = true\n"
    )
    result = gridloop(
        "sil", "grid.toml", "--scenario", "set.toml", "--lockstep", "--out", "run", cwd=tmp_path
    )
    assert result.returncode == 0, result.stdout + result.stderr
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["set_points"] == [{"time": 0.2, "voltage": 49.0, "dg": "b", "weight": 1.5}]
    record = load_run(tmp_path / "run").signals
    assert record.current[-1, 1] / 15 == pytest.approx(record.current[-1, 0] / 20, abs=0.005)
    assert record.sharing_error[-1] < 0.5


def test_the_shipped_day_holds_its_expectations(tmp_path):
    day = "sixteen-bus", "--scenario", "sixteen-bus-day", "--inprocess"
    result = gridloop("sil", *day, "--out", tmp_path / "day")
    assert result.returncode == 0, result.stdout + result.stderr
    run = load_run(tmp_path / "day")
    assert not [note for note in run.summary.events if "alarm" in note.text]
    assert np.ptp(charges_of(run.signals)[-1]) < 0.05
    noon = run.signals.current[np.searchsorted(run.signals.time, 48.0)]
    assert (noon[:2].max(), noon[2:].max() < -0.3) == (0, True)
