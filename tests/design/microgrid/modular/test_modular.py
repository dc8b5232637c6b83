"""Making, verifying and extending a modular design."""

import json
import operator
from functools import reduce

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import astuple, replace

from gridloop.cli.main import main
from gridloop.configs import load_grid
from gridloop.configs.designs.design_file import load_design, parse_design, sealed
from gridloop.configs.errors import GridloopError, InputError
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.components import Filter, Line, Load
from gridloop.configs.microgrid.grid import Generator
from gridloop.configs.parsing.schema import format_json
from gridloop.design import design_grid, extend_design, summarize, verify_design
from gridloop.design.microgrid.modular.subsets import most_losses, subsets_check
from support.designs import SIX, designed, each_generator, grid_from, varied
from support.modular_trials import STABLE, trial, with_newcomers
from support.random_grids import large_grid, parsed_grid

SEVENTH = """
[[dg]]
name = "dg7"
rated_current = 10.0
filter = { resistance = 0.2, inductance = 0.001, capacitance = 0.001 }
load = { resistance = 12.0 }
[[line]]
between = ["dg7", "dg3"]
resistance = 0.3
"""


def gridloop(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def failed(design):
    return {check.name for check in verify_design(design) if not check.passed}


def large(count):
    grid = grid_from(large_grid(count))
    return replace(grid, control=replace(grid.control, max_age=grid.control.period))


def test_the_commands_design_extend_and_verify(tmp_path):
    old, new, grid = (tmp_path / name for name in ("old.json", "new.json", "grid.toml"))
    made = gridloop("design", "six-dg", "--method", "modular", "-o", old)
    assert made.exit_code == 0
    assert made.output.index("Proved") < made.output.index("Assumed") < made.output.index("tested,")
    grid.write_text(SIX + SEVENTH)
    assert gridloop("design", grid, "--extend", old, "-o", new).exit_code == 0
    assert [gridloop("verify", path).exit_code for path in (old, new)] == [0, 0]
    assert load_design(new).neighbours("dg7")
    assert gridloop("design", grid, "--extend", old, "--method", "droop", "-o", new).exit_code == 2


@pytest.mark.parametrize(
    ("place", "change", "check"),
    [
        (("sharing", "share_weights"), lambda all: [1.3 * each for each in all], "sharing"),
        (("sharing", "share_weights", 0), lambda weight: 4 * weight, "sharing"),
        (("sharing", "consensus_weights"), lambda all: [5 * each for each in all], "consensus"),
        (("sharing", "momentum"), lambda value: 2 * value, "sharing"),
        (("sharing", "memory"), lambda _: 1 - 1e-9, "sharing"),
        (("sharing", "voltage_gain"), lambda _: 2.0, "restoration"),
        (("sharing", "voltage_gain"), lambda _: 0.0, "restoration"),
        (("gain", "dg1", "dg1", 1), lambda _: 1.0, "local gain"),
        (("gain", "dg1"), lambda row: row | {"dg2": [0.001, 0]}, "local gain"),
        (("grid", "control", "local_loop"), lambda _: "node", "local gain"),
        (("grid", "control", "max_age"), lambda _: 0.2, "sharing"),
        (("grid", "control"), lambda table: table | {"tolerance": 0.5}, "sharing"),
        (("grid", "dg", 0, "load"), lambda load: load | {"power": 500.0}, "local gain"),
        (("grid", "dg", 0), lambda dg: dg | {"device": {"refresh": 0.5}}, "slow devices"),
        (("generator_certificates", "dg2", "impedance"), lambda ohms: 2 * ohms, "certificates"),
        (("verification", "sharing_loop_gain"), lambda gain: gain / 2, "stated figures"),
        (("verification", "certified_age"), lambda age: 2 * age, "stated figures"),
        (("equilibrium", "command", "dg2"), lambda volts: volts + 0.01, "equilibrium"),
    ],
    ids=lambda value: ".".join(map(str, value)) if isinstance(value, tuple) else "",
)
def test_an_edit_is_caught_even_under_a_fresh_seal(place, change, check):
    tree = json.loads(format_json(designed("six-dg", "modular")))
    parent = reduce(operator.getitem, place[:-1], tree)
    parent[place[-1]] = change(parent[place[-1]])
    assert check in failed(sealed(parse_design(json.dumps(tree), "edited")))


def test_a_file_without_its_methods_certificate_is_bad_input():
    tree = json.loads(format_json(designed("six-dg", "modular")))
    for edit in {"method": "lines"}, {"generator_certificates": None}:
        with pytest.raises(InputError, match="certificate"):
            parse_design(json.dumps(tree | edit), "edited")


def test_a_bus_that_is_a_negative_conductance_is_refused_by_name():
    grid = each_generator(
        load_grid("six-dg"), lambda dg: {"load": Load(power=200.0) if dg.name == "dg4" else dg.load}
    )
    with pytest.raises(GridloopError, match=r"doesn't cover '?dg4.*200 W.*default method"):
        design_grid(grid, method="modular")


def test_links_follow_the_grid_files_rules():
    grid = parsed_grid(2, 6)
    forbidden = tuple(("dg1", f"dg{k}") for k in range(2, 5))
    rules = replace(grid.topology, max_links=9, required=(("dg2", "dg6"),), forbidden=forbidden)
    design = design_grid(replace(grid, topology=rules), method="modular")
    assert len(design.links) == 9
    assert set(design.neighbours("dg1")) <= {"dg5", "dg6"}
    assert "dg6" in design.neighbours("dg2")
    with pytest.raises(GridloopError, match="takes 5 links"):
        design_grid(grid, method="modular", links=4)


def test_a_large_grid_is_designed_extended_and_verified_without_its_whole_matrices(monkeypatch):
    for dense in "eigvals", "lstsq", "solve":
        monkeypatch.delattr(np.linalg, dense)
    old = design_grid(large(110), method="modular")
    new = extend_design(large(111), old)
    assert not failed(new)
    assert "simulated load steps" in "\n".join(summarize(new))
    assert max(len(new.neighbours(name)) for name in new.grid.names) < 12
    # Nothing of a generator's certificate depends on a newcomer that is far from it.
    near = {"dg110", *new.neighbours("dg111")}
    for name in set(old.grid.names) - near:
        these, those = (astuple(each.generator_certificates[name]) for each in (old, new))
        assert these == pytest.approx(those, rel=0.01)
    wild = replace(new, sharing=replace(new.sharing, voltage_gain=2.0))
    assert {"k_v", "restoration"} <= failed(wild)


def test_extending_again_and_again_keeps_the_links_the_gains_and_the_certificate():
    design = design_grid(parsed_grid(4, 3, "converter"), method="modular")
    for step, count in enumerate([1, 2]):
        old, design = design, extend_design(with_newcomers(design.grid, step, count), design)
        assert design.links[: len(old.links)] == old.links
        assert all(design.gain[name] == gain for name, gain in old.gain.items())
        assert len(design.gain) == len(old.gain) + count
    assert not failed(design)
    assert max(trial(design, 1)) < STABLE


def test_a_slower_newcomer_slows_everyone_and_the_notes_say_so():
    old = design_grid(parsed_grid(4, 3), method="modular")
    slow = {"new4": Endpoint(refresh=0.1)}
    grid = each_generator(
        with_newcomers(old.grid, 0), lambda dg: {"device": slow.get(dg.name, dg.device)}
    )
    new = extend_design(grid, old)
    assert new.sharing.voltage_gain < old.sharing.voltage_gain
    assert "sharing gains are new" in new.notes[1]


def test_the_voltage_gain_is_kept_below_what_would_undamp_a_filter():
    def lossless(dg):
        load = Load(current=dg.rated_current / 2)
        return {"filter": replace(dg.filter, resistance=0.0005), "load": load}

    grid = each_generator(varied("six-dg", local_loop="node", period=0.002, max_age=0.01), lossless)
    design = design_grid(grid, method="modular")
    usual = designed("six-dg", "modular").sharing.voltage_gain
    hasty = replace(design, sharing=replace(design.sharing, voltage_gain=usual))
    assert {"k_v", "restoration"} <= failed(hasty)


def test_restoration_can_be_unstable_although_every_local_check_passes():
    """Why it is only tested: very uneven lines and weights make a slow mode grow."""
    stage, names = Filter(0.1, 1e-3, 1e-3), "abcd"
    ratings = zip(names, (1.3, 7.0, 10.0, 1.8), strict=True)
    lines = {"ab": 30.0, "bc": 0.12, "bd": 0.6}
    grid = replace(
        varied("six-dg", local_loop="node"),
        generators=tuple(Generator(name, amps, filter=stage) for name, amps in ratings),
        lines=tuple(Line(tuple(ends), ohms) for ends, ohms in lines.items()),
    )
    design = design_grid(grid, method="modular")
    share = {"ac": 0.03, "ad": 0.002, "cd": 0.0006, "bc": 0.0002}
    consensus = {"ab": 0.025, "cd": 0.0008, "ad": 0.0003}
    sharing = replace(
        design.sharing,
        share_weights=tuple(share.get("".join(link), 5e-5) for link in design.links),
        consensus_weights=tuple(consensus.get("".join(link), 3e-5) for link in design.links),
    )
    uneven = replace(design, sharing=sharing)
    assert failed(uneven) == {"restoration", "certificates", "stated figures", "seal"}
    proved, restoring = trial(uneven, 0)
    assert proved < STABLE < restoring


def test_subsets_are_tested_as_far_as_their_number_allows():
    assert [most_losses(count) for count in (2, 3, 8, 9, 12, 20, 40)] == [0, 1, 6, 3, 2, 1, 1]


def test_a_subset_that_is_unstable_is_named():
    design = designed("six-dg", "modular")
    wild = replace(design, sharing=replace(design.sharing, voltage_gain=2.0))
    assert subsets_check(wild)[1:] == (False, "restoration is unstable without dg1")


def test_what_cannot_be_extended_is_refused_with_the_reason():
    old = designed("six-dg", "modular")
    grid = with_newcomers(old.grid, 0)
    cases = {
        "only a modular design": (grid, designed("six-dg", "droop")),
        "no generator beyond": (old.grid, old),
        "lacks": (parsed_grid(0, 5), old),
        "control.period": (replace(grid, control=replace(grid.control, period=0.01)), old),
        "changed since it was verified": (grid, replace(old, notes=("edited",))),
        "max_links": (
            replace(grid, topology=replace(grid.topology, max_links=len(old.links))),
            old,
        ),
    }
    for reason, arguments in cases.items():
        with pytest.raises(GridloopError, match=reason):
            extend_design(*arguments)
