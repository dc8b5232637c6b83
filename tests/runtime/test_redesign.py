"""What a design changes either reaches the device or is refused."""

import msgspec
import pytest
from msgspec.structs import replace

from gridloop.configs import GridloopError
from gridloop.configs.design_file import sealed
from gridloop.configs.shipped import shipped
from gridloop.runtime.plan import Plan
from gridloop.runtime.redesign import adopt, vet
from support.designs import SIX, TRIO, design_from, each_generator, grid_from

SUPPLIES = shipped("grids")["bench-supplies"].read_text()


def test_a_node_keeps_its_own_addresses_whatever_the_new_design_says():
    wired = TRIO.replace('name = "a"', 'name = "a"\nbroker = { port = 1 }\ndevice = { port = 2 }')
    grid = grid_from(wired + "[broker]\ntls = true")
    adopted = adopt(Plan(grid, "a"), design_from(TRIO)).grid
    assert (adopted.broker, adopted.generator("a")) == (grid.broker, grid.generator("a"))


def test_a_design_for_another_grid_is_refused():
    design = design_from(TRIO)
    with pytest.raises(GridloopError, match="another grid"):
        adopt(Plan(design.grid, "a", design), design_from(SIX))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda dg: {"supply": replace(dg.supply, current_limit=1.0)}, "supply's current_limit"),
        (lambda dg: {"device": replace(dg.device, timeout=7.0)}, "device's timeout"),
        (lambda dg: {"meter": replace(dg.device, unit=dg.device.unit + 50)}, "meter"),
    ],
)
def test_a_change_that_would_not_reach_the_device_is_refused(change, words):
    design = design_from(SUPPLIES)
    plan = Plan(design.grid, design.grid.names[0], design)
    offered = sealed(replace(design, grid=each_generator(design.grid, change), seal=""))
    with pytest.raises(GridloopError, match=f"changes its {words}, which takes a restart"):
        vet(plan, msgspec.json.encode(offered).decode())
    assert vet(plan, msgspec.json.encode(design).decode()) is plan
