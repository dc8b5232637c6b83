import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gridloop.configs import GridloopError
from gridloop.configs.microgrid.grid import Topology
from gridloop.runtime import Ability, ControlLaw, DesignedLaw, Output
from gridloop.runtime.core.laws.base import abilities_of
from support.designs import designed

outputs = st.builds(
    Output, st.floats(45, 51), st.floats(-30, 30), st.floats(-2, 2), st.floats(-20, 20)
)
histories = st.lists(st.tuples(outputs, outputs), min_size=1, max_size=12)
names = st.sampled_from([f"dg{number}" for number in range(1, 7)])


def after(history, name, design=None, offset=0.0):
    """The law after these ticks, and its last command. `offset` is added to every θ."""
    design = design or designed("six-dg")
    law, command = DesignedLaw(design, name), math.nan
    law.consensus = offset
    for own, other in history:
        heard = other._replace(consensus=other.consensus + offset)
        command = law.decide(own, dict.fromkeys(design.neighbours(name), heard))
    return law, command


def resting(design, name):
    return Output(*design.operating_point(name), design.equilibrium.share, 0.0)


@pytest.mark.parametrize("case", [("six-dg",), ("six-dg-fast",), ("six-dg-fast", "dense")])
def test_at_the_equilibrium_it_commands_the_designed_voltage(case):
    design = designed(*case)
    for name in design.grid.names:
        heard = {other: resting(design, other) for other in design.neighbours(name)}
        command = DesignedLaw(design, name).decide(resting(design, name), heard)
        assert command == design.equilibrium.command[name]


@given(histories, names, outputs)
def test_without_neighbours_it_holds_its_command(history, name, own):
    law, command = after(history, name)
    consensus = law.consensus
    assert [law.decide(own, {}) for _ in range(3)] == [command] * 3
    assert law.consensus == consensus


@given(histories, names, st.floats(-100, 100))
def test_the_neutral_mode_never_reaches_a_command(history, name, offset):
    assert after(history, name, offset=offset)[1] == pytest.approx(after(history, name)[1])


@given(histories, names, st.floats(-10, 10))
def test_shift_moves_the_command_by_that_much(history, name, volts):
    law, command = after(history, name, designed("six-dg-fast"))
    before = law.decide(history[-1][0], {})
    law.shift(volts)
    assert before == pytest.approx(command)
    assert law.decide(history[-1][0], {}) == pytest.approx(before + volts)


@given(histories, names, st.floats(-50, 50))
def test_a_limit_takes_back_at_most_this_ticks_step(history, name, volts):
    before, law = after(history[:-1], name)[0].trim, after(history, name)[0]
    low, high = sorted([before, law.trim])
    law.clipped(volts)
    law.clipped(volts)
    assert low - 1e-9 <= law.trim <= high + 1e-9


def test_a_long_time_at_a_limit_winds_nothing_up():
    design = designed("six-dg")
    law, own = DesignedLaw(design, "dg4"), resting(design, "dg4")
    heard = dict.fromkeys(design.neighbours("dg4"), own._replace(share=1.0))
    for _ in range(1000):
        if (command := law.decide(own, heard)) > 50:
            law.clipped(50 - command)
    assert law.decide(own, {}) == pytest.approx(50)


@given(histories, names, outputs)
def test_after_following_a_node_joins_at_rest(history, name, other):
    law, command = after(history, name)
    neighbours = dict.fromkeys(law.design.neighbours(name), other)
    law.follow(other, neighbours)
    assert law.decide(other, {}) == command
    assert law.decide(other, neighbours) == pytest.approx(command)


@pytest.mark.parametrize("redundant", [False, True])
def test_theta_moves_only_with_the_links_that_the_design_was_certified_for(redundant):
    design = designed("six-dg")
    design = replace(design, grid=replace(design.grid, topology=Topology(redundant=redundant)))
    name = max(design.grid.names, key=lambda name: len(design.neighbours(name)))
    law, heard = DesignedLaw(design, name), list(design.neighbours(name))[1:]
    law.decide(Output(47, 0, 0.6, 0), dict.fromkeys(heard, Output(48, 0, 0.5, 1)))
    assert (law.consensus != 0, law.trim != 0) == (redundant, True)


@pytest.mark.parametrize(
    ("volts", "amps", "moves"), [(43, 5, 1), (43, 7.1, 0), (43, 8, -1), (46, 5, -1)]
)
def test_a_bus_below_its_limit_is_trimmed_up_as_far_as_the_rating_allows(volts, amps, moves):
    law, _ = after([(Output(volts, amps, 1, 0), Output(48, 0, 0.5, 0))], "dg4")
    assert (law.trim > 0) - (law.trim < 0) == moves
    assert (law.limit.share_offset < 0) == (volts == 43)


class Plain(ControlLaw):
    def decide(self, own, neighbours):
        return 48.0


class Shifting:
    def shift(self, volts):
        pass


INHERITED = Ability.TAKE_OVER | Ability.BACK_OFF | Ability.SET_VOLTAGE | Ability.LIMIT_VOLTAGE


@pytest.mark.parametrize(
    ("bases", "members", "abilities"),
    [
        ((Plain,), {}, Ability(0)),
        ((Shifting, Plain), {}, Ability.TAKE_OVER),
        ((Plain,), {"relink": print, "restore_to": print}, Ability.RELINK | Ability.SET_VOLTAGE),
        ((Plain,), {"abilities": ["an older law's own attribute"]}, Ability(0)),
        ((DesignedLaw,), {}, INHERITED | Ability.RELINK),
        ((DesignedLaw,), {"decide": print}, INHERITED),
        ((DesignedLaw,), {"decide": print, "abilities": Ability.RELINK}, Ability.RELINK),
    ],
)
def test_a_law_can_do_what_it_declares_or_else_what_its_methods_show(bases, members, abilities):
    assert abilities_of(type("Own", bases, members)) == abilities


def test_an_ability_without_its_method_is_refused():
    with pytest.raises(GridloopError, match=r"Own declares Ability.BACK_OFF.*`scale_sharing`"):
        abilities_of(type("Own", (Plain,), {"abilities": Ability.BACK_OFF}))
