"""Which designs a running node may change to."""

import msgspec

from ..configs.design_file import Design, parse_design, require_sealed
from ..configs.devices import command_lags, connections, quantities
from ..configs.errors import GridloopError
from ..configs.grid import Grid
from ..configs.verified_wiring import require_verified_wiring
from ..configs.wiring import Connection
from ..drivers.mqtt.messages import identify
from .plan import Plan

# What a profile says about its device without changing a request.
_DESCRIPTIVE = {"description", "source", "tried_on_device", "assumed"}
_TIMES = {"refresh", "response_time", "reply_time", "max_request_rate"}


def parse_offer(text: str) -> Design:
    """The design in this text. Raises if it is malformed, or was edited after its verification."""
    design = parse_design(text, "the design")
    require_sealed(design, "the design")
    return design


def vet(current: Plan, text: str) -> Plan:
    """The plan for an offered design, `current` itself if it runs that already, or an error.

    It changes nothing, so it may run beside the tick.
    """
    design = parse_offer(text)
    plan = adopt(current, design)
    _require_same_devices(current.grid, design.grid, current.name)
    if design.seal == current.seal:
        return current
    plan.new_law()
    return plan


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
        "supply's current_limit": _current_limit(new, name) == _current_limit(old, name),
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
    require_verified_wiring(design, grid, [name], "the design")
    if command_lags(grid, name) and not command_lags(new, name):
        raise GridloopError("the design was not made for its function 23, which delays commands")
    plan = current._replace(grid=grid, design=design)
    if new.control.local_loop == "converter":
        voltage_gain, current_gain = design.local_gain(name)
        if voltage_gain >= 1 or current_gain > (after.circuit.resistance if after.circuit else 0):
            raise GridloopError("its new gain is not passive, so changing to it takes a restart")
    return plan


def _current_limit(grid: Grid, name: str) -> float:
    """The limit that the device is given, which happens only as it is switched on."""
    return quantities(grid, name)["current_limit"]


def _require_same_devices(old: Grid, new: Grid, name: str) -> None:
    """A node never changes how it talks to its devices, and must not seem to.

    A design that names another converter altogether was made without this bench's wiring. The
    operator had to name the bench with --via, and is told that the nodes keep their own.
    """
    if not identify(old, name).same_bench(identify(new, name)):
        return
    pairs = zip(connections(old, name), connections(new, name), strict=True)
    for role, (before, after) in zip(("device", "meter"), pairs, strict=True):
        one, other = _settings(before), _settings(after)
        if changed := [key for key in one | other if one.get(key) != other.get(key)]:
            what = f"{role}'s {', '.join(changed)}" if before and after else role
            raise GridloopError(f"the design changes its {what}, which takes a restart")


def _settings(connection: Connection | None) -> dict[str, object]:
    """All that decides which requests a device gets."""
    if connection is None:
        return {}
    endpoint, keys = connection.endpoint, msgspec.structs.asdict(connection.profile).items()
    return {
        "address": (endpoint.transport, endpoint.bus, connection.unit, endpoint.address_offset),
        "serial settings": connection.line,
        "timeout": connection.timeout,
        "profile": {key: value for key, value in keys if key not in _DESCRIPTIVE | _TIMES},
    }


def _gains_in_node(design: Design | None, name: str) -> dict[str, tuple[float, float]]:
    if design is None:
        return {}
    local_in_node = design.grid.control.local_loop == "node"
    return {
        other: gain
        for other, gain in design.gain.get(name, {}).items()
        if any(gain) and (other != name or local_in_node)
    }
