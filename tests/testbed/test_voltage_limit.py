"""Voltage before sharing, in the whole closed loop."""

import numpy as np
import pytest

from support.designs import SIX, SIX_IN_NODE, design_from, grid_from

SUPPLIES = """
[grid]
voltage = 48.0
[[dg]]
name = "near"
rated_current = 10.0
supply = { resistance = 0.2, time_constant = 0.005, capacitance = 0.002, current_limit = 12.0 }
load = { resistance = 24.0 }
[[dg]]
name = "far"
rated_current = 10.0
supply = { resistance = 0.2, time_constant = 0.005, capacitance = 0.002, current_limit = 12.0 }
load = { resistance = 8.0 }
[[line]]
between = ["near", "far"]
resistance = 1.5
"""


@pytest.fixture
def start(gridloop_testbed):
    def start(text=SIX, **options):
        return gridloop_testbed(grid_from(text), design_from(text), **options)

    return start


def deviations(record):
    return record.voltage[-1] / 48 - 1


def alarms(testbed):
    return " ".join(alarm.text for alarm in testbed.alarms)


@pytest.mark.parametrize("text", [SIX, SIX_IN_NODE], ids=["converter", "node"])
@pytest.mark.parametrize(("name", "amps"), [("dg5", -10.0), ("dg1", -10.0), ("dg5", 10.0)])
def test_sharing_gives_way_at_the_limit_and_comes_back(start, text, name, amps):
    testbed = start(text)
    testbed.inject("load", dg=name, add_current=amps)
    record, held = testbed.run(8.0), testbed.grid.names.index(name)
    assert 0.078 < abs(deviations(record)[held]) == np.abs(deviations(record)).max() < 0.08
    assert np.ptp(np.delete(record.share[-1], held)) < 0.002
    assert abs(deviations(record).mean()) < 0.001
    assert np.ptp(record.voltage[-50:], axis=0).max() < 0.02
    assert f"{name} raised an alarm: sharing" in alarms(testbed)
    testbed.inject("load", dg=name, add_current=-amps)
    assert testbed.run(3.0).sharing_error[-1] < 0.5


def test_the_mean_voltage_gives_way_before_a_rating_does(start):
    testbed = start()
    testbed.inject("pv", bus="dg5", power=840.0)
    record = testbed.run(10.0)
    assert np.abs(deviations(record)).max() < 0.08
    assert np.abs(record.share[-1]).max() < 1.005
    assert deviations(record).mean() < -0.01
    assert "sharing and the mean voltage give way" in alarms(testbed)
    testbed.inject("pv", bus="dg5", power=0.0)
    assert abs(deviations(testbed.run(4.0)).mean()) < 0.001


def test_the_limit_is_wider_for_all_while_a_generator_is_out(start):
    testbed = start()
    testbed.inject("unplug", dg="dg6")
    testbed.inject("load", dg="dg4", add_current=3.0)
    live = deviations(testbed.run(8.0))[:5]
    assert 0.093 < live.max() < 0.095
    assert -0.095 < live.min() < -0.085
    testbed.inject("plug", dg="dg6")
    testbed.inject("load", dg="dg5", add_current=-10.0)
    assert 0.078 < deviations(testbed.run(8.0)).max() < 0.08


def test_a_supply_that_cannot_sink_has_the_others_lower_its_bus(start):
    third = SUPPLIES[SUPPLIES.index('[[dg]]\nname = "far"') :].replace('"far"', '"third"')
    testbed = start(SUPPLIES + third.replace('"near"', '"far"').replace("1.5", "0.05"))
    testbed.inject("load", dg="near", add_current=-6.9)
    record = testbed.run(10.0)
    assert record.current[-1, 0] == 0
    assert 0.075 < deviations(record)[0] < 0.08
    assert deviations(record).mean() < -0.01
    assert "cannot sink current" in alarms(testbed)


def test_idle_supplies_wind_nothing_up_and_carry_the_load_when_the_pv_goes(start):
    testbed = start(SUPPLIES)
    testbed.inject("pv", bus="near", power=125.0)
    testbed.inject("pv", bus="far", power=375.0)
    record = testbed.run(20.0)
    assert deviations(record).min() > 0.1
    assert "beyond the voltage limit" in alarms(testbed)
    assert np.ptp(record.command[record.time > 2], axis=0).max() < 0.05
    testbed.inject("pv", bus="near", power=0.0)
    testbed.inject("pv", bus="far", power=0.0)
    record = testbed.run(3.0)
    assert record.voltage[record.time > 20].min() > 0.9 * 48
    assert record.sharing_error[-1] < 1


def test_a_generator_that_rests_above_its_rating_says_so(start):
    testbed = start()
    testbed.inject("message_loss", probability=1.0, duration=4.0)
    testbed.inject("load", at=0.5, dg="dg5", add_current=9.0)
    assert testbed.run(4.0).share[-1, 4] > 1.05
    (alarm,) = [each for each in testbed.alarms if "no usable neighbour" not in each.text]
    assert alarm.text.startswith("dg5 raised an alarm: overloaded")
