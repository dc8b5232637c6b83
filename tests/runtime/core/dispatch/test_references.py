import pytest

from gridloop.configs.designs.set_points import SetPoints
from gridloop.configs.hardware.signals import Reading
from gridloop.protocol.alarms import VoltagesDiffer
from gridloop.protocol.messages import Cues
from gridloop.runtime.core.dispatch.references import Dispatch
from gridloop.runtime.core.plan import Plan
from support.designs import design_from
from support.interactions.sites import SITES
from support.round_numbers import round_plan


def dispatch_of(plan=None, points=None, charge=None, overrun=0.0, can_set_voltage=True):
    plan = plan or round_plan()
    dispatch = Dispatch(plan, points or SetPoints(), charge, overrun)
    dispatch.use(plan, can_set_voltage)
    return dispatch


def test_a_kept_voltage_holds_at_once_unless_the_law_cannot_take_it():
    assert dispatch_of(points=SetPoints(103.0)).voltage == 103
    unable = dispatch_of(points=SetPoints(103.0), can_set_voltage=False)
    assert (unable.voltage, unable.set_points, unable.has_work) == (100, SetPoints(), False)


@pytest.mark.parametrize("gain", [1.0, 0.25])
@pytest.mark.parametrize("side", [1, -1])
def test_a_set_voltage_ramps_at_the_gain_in_use_and_only_while_it_may(gain, side):
    dispatch, step = dispatch_of(), 5 * round_plan().design.sharing.weight_rate
    dispatch.set(SetPoints(100 + side * 1.5 * gain * step))
    voltages = [dispatch.advance(may, gain).voltage - 100 for may in (False, True, True)]
    assert voltages == pytest.approx([0, side * gain * step, side * 1.5 * gain * step])
    assert not dispatch.has_work


def test_set_voltages_are_told_twice_a_second_and_a_lasting_difference_is_an_alarm():
    dispatch, heard = dispatch_of(), {"b": Cues(set_voltage=102.0)}
    assert [dispatch.exchange_voltage(now, heard) for now in (0.0, 2.9)] == [None] * 2
    assert dispatch.alarm is None
    for now, cues in (3.0, heard), (13.0, {}):
        dispatch.exchange_voltage(now, cues)
        assert dispatch.alarm == VoltagesDiffer(100.0, "b", 102.0)
    dispatch.exchange_voltage(13.1, {})
    assert (dispatch.alarm, dispatch.has_voltage_to_compare) == (None, False)
    dispatch.set(SetPoints(102.0))
    told = [dispatch.exchange_voltage(now, heard) for now in (20.0, 20.4, 20.5, 30.0)]
    assert (told, dispatch.alarm) == ([102, None, 102, 102], None)


def test_a_packs_overrun_outlasts_a_restart_and_a_reset_leaves_a_tenth_of_it():
    design = design_from(SITES["low-pack"].text)
    plan = Plan(design.grid, "pack", design)
    dispatch = dispatch_of(plan, charge=0.08, overrun=0.02)
    dispatch.share(0.0, Reading(48.0, 5.0), energised=True)
    assert (dispatch.standing.overrun, dispatch.room.giving) == (1, 0)
    dispatch.share(0.1, Reading(48.0, 0.0), energised=False)
    assert dispatch.overrun == pytest.approx(0.018)
