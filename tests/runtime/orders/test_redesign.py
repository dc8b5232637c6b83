"""What a design changes either reaches the device or is refused."""

import msgspec
import pytest
from msgspec.structs import replace

from gridloop.configs import GridloopError
from gridloop.configs.designs.design_file import sealed
from gridloop.configs.shipped import shipped
from gridloop.design import design_grid
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.orders.redesign import adopt, vet
from support.designs import SIX, TRIO, design_from, each_generator, grid_from
from support.random_grids import large_grid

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


def test_only_a_modular_design_adds_generators_and_none_takes_any_away():
    small, large = (design_grid(grid_from(large_grid(n)), method="modular") for n in (3, 4))
    plan = Plan(small.grid, "dg1", small)
    assert adopt(plan, large).grid.names == large.grid.names
    with pytest.raises(GridloopError, match="Only a modular design adds"):
        adopt(plan, design_grid(large.grid, method="droop"))
    with pytest.raises(GridloopError, match="It lacks dg4"):
        adopt(Plan(large.grid, "dg1", large), small)
