"""Wiring is not sealed, so `verify` and the nodes hold it against what was verified."""

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs.designs.design_file import fingerprint, save_design
from gridloop.configs.errors import GridloopError
from gridloop.configs.hardware.profile import load_profile
from gridloop.configs.hardware.wiring import Broker
from gridloop.design import design_grid, verify_design
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.orders.redesign import adopt
from gridloop.testbed.broker import free_port
from support.designs import TRIO, design_from, each_generator, grid_from

LATE = {"profile": "gridloop-sim-23"}


def rewired(grid, name, **keys):
    grid = each_generator(
        grid, lambda dg: {"device": replace(dg.device, **keys)} if dg.name == name else {}
    )
    profiles = {dg.device.profile: load_profile(dg.device.profile) for dg in grid.generators}
    return replace(grid, profiles=grid.profiles | profiles)


def failed(design):
    return {check.name: check.detail for check in verify_design(design) if not check.passed}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [(LATE, "function 23"), ({"refresh": 0.2}, "refresh"), ({"response_time": 0.2}, "response")],
)
def test_slower_wiring_is_refused_by_verify_at_the_start_and_on_apply(tmp_path, keys, cause):
    design = design_from(TRIO)
    slower = rewired(design.grid, "b", host="127.0.0.1", port=free_port(), **keys)
    edited = replace(design, grid=replace(slower, broker=Broker(port=free_port())))
    assert fingerprint(edited) == design.seal
    assert cause in failed(edited)["slow devices"]

    save_design(edited, path := tmp_path / "design.json")
    result = CliRunner().invoke(main, ["node", str(path), "--dg=b", f"--state-dir={tmp_path}"])
    assert result.exit_code == 1
    assert cause in result.output

    with pytest.raises(GridloopError, match=cause):
        adopt(Plan(slower, "b"), design)
    assert adopt(Plan(slower, "a"), design).seal == design.seal


def test_function_23_is_verified_for_each_generator_by_itself():
    design = design_grid(rewired(grid_from(TRIO), "a", **LATE))
    assert not failed(design)
    assert [design.allows_late_commands(name) for name in "abc"] == [True, False, False]
    edited = replace(design, grid=rewired(design.grid, "c", **LATE))
    assert failed(edited)["slow devices"].startswith("c has the profile")

    stored = replace(design, notes=())  # as an earlier release wrote it
    assert adopt(Plan(design.grid, "a"), stored).design is stored
    with pytest.raises(GridloopError, match="function 23"):
        adopt(Plan(edited.grid, "c"), stored)
