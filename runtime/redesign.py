"""Which designs a running node may change to."""

import msgspec

from ..configs.design_file import Design, parse_design, require_sealed
from ..configs.errors import GridloopError
from .plan import Plan


def parse_offer(text: str) -> Design:
    design = parse_design(text, "the design")
    require_sealed(design, "the design")
    return design


def adopt(current: Plan, design: Design) -> Plan:
    """The plan for `design` on this node's wiring, or an error that says why it is refused.

    Nodes change one by one and some may refuse, so every mix of the two designs must be safe.
    They ignore each other's messages, which leaves the local gains as the only coupling.
    """
    old, new, name = current.grid, design.grid, current.name
    if (new.name, new.names) != (old.name, old.names):
        raise GridloopError(f"the design is for another grid than {old.name!r}")
    before, after = old.generator(name), new.generator(name)
    fixed = {
        "period": new.control.period == old.control.period,
        "rated voltage": new.rating.voltage == old.rating.voltage,
        "rated current": after.rated_current == before.rated_current,
        "limits": new.limits_of(after) == old.limits_of(before),
    }
    if changed := [key for key, same in fixed.items() if not same]:
        raise GridloopError(f"the design changes its {', '.join(changed)}, which takes a restart")
    if _gains_in_node(design, name) != _gains_in_node(current.design, name):
        raise GridloopError("the design changes gains that run in the node, which takes a restart")

    generator = msgspec.structs.replace(
        after, device=before.device, meter=before.meter, broker=before.broker
    )
    generators = tuple(generator if each is after else each for each in new.generators)
    grid = msgspec.structs.replace(
        new, generators=generators, profiles=old.profiles, broker=old.broker
    )
    plan = current._replace(grid=grid, design=design)
    if new.control.local_loop == "converter":
        voltage_gain, current_gain = design.local_gain(name)
        if plan.local_loop is None:
            raise GridloopError("the design needs gain registers, which its device doesn't have")
        if voltage_gain >= 1 or current_gain > (after.circuit.resistance if after.circuit else 0):
            raise GridloopError("its new gain is not passive, so changing to it takes a restart")
    return plan


def _gains_in_node(design: Design | None, name: str) -> dict[str, tuple[float, float]]:
    if design is None:
        return {}
    local_in_node = design.grid.control.local_loop == "node"
    return {
        other: gain
        for other, gain in design.gain.get(name, {}).items()
        if any(gain) and (other != name or local_in_node)
    }
