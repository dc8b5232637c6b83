"""The loop in time, against the loop that sees only the ticks."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from gridloop.configs import load_design
from gridloop.design.microgrid.model.closed_loop import law_of
from gridloop.design.microgrid.model.timed_loop import Cases, TimedLoop
from support.designs import designed

RELEASE = Path(__file__).parents[3] / "released/57394ee"


def one_case(law, instant, delay, refresh=0.0, phase=0.0):
    each = np.ones((1, law.count))
    step = np.array([1]), np.array([1.0]), np.array([instant]), np.array([delay])
    return TimedLoop(law, 8).ticks(Cases(*step, refresh * each, phase * each))


@pytest.mark.parametrize("name", ["loop-in-node", "function-23", "six-dg-fast"])
def test_with_a_step_on_the_tick_it_is_the_sampled_loop(name):
    law = law_of(load_design(RELEASE / f"designs/{name}.codesign.json"))
    law = law.on(law.plant.with_instant_devices)
    loop = law.loop(0.25, age=1)
    state = np.zeros(len(loop.a))
    for tick in islice(one_case(law, 0.0, 0.25), 40):
        state = loop.a @ state + loop.load[:, 1]
        assert tick.read[:, 0] == pytest.approx(state[law.plant.model.measured], abs=1e-9)


def test_a_held_reading_is_the_true_value_of_its_instant():
    law = law_of(designed("ring-230v"))
    # The meters read a quarter into the first tick, and next in the fourth.
    first, second, third, fourth = islice(one_case(law, 0.0, 0.5, 3.0, 2.75 / 3), 4)
    circuit = law.plant.model.held(law.plant.period / 4, law.plant.converter_gain)
    assert first.read[:, 0] == pytest.approx(circuit.load[law.plant.model.measured, 1])
    assert (first.read == second.read).all()
    assert (second.read == third.read).all()
    assert (third.read != fourth.read).all()
