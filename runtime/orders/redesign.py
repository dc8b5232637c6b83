"""Which designs a running node may change to."""

from pathlib import PurePath

from msgspec.structs import asdict, replace

from ...configs.designs.design_file import Design, parse_design, require_sealed
from ...configs.designs.verified_wiring import require_verified_wiring
from ...configs.errors import GridloopError
from ...configs.hardware.wiring import Connection
from ...configs.microgrid.devices import command_lags, connections, quantities
from ...configs.microgrid.grid import Generator, Grid
from ...configs.parsing.schema import listed
from ...protocol.messages import identify
from ..core.plan import Plan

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
    plan.survey()
    return plan


def adopt(current: Plan, design: Design) -> Plan:
    """The plan for `design` on this node's wiring, or an error that says why it is refused.

    Nodes change one by one and some may refuse, so every mix of the two designs must be safe.
    They ignore each other's messages, which leaves the local gains as the only coupling.
    """
    old, new, name = current.grid, design.grid, current.name
    _require_same_grid(old, design)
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

    grid = _with_own_wiring(new, old, name)
    if _addresses(grid, name) != _addresses(old, name):
        raise GridloopError(
            "the design moves it to another place in the file, which changes its unit id. Put new "
            "generators last, or give each device its unit"
        )
    require_verified_wiring(design, grid, [name], "the design")
    if command_lags(grid, name) and not command_lags(new, name):
        raise GridloopError("the design was not made for its function 23, which delays commands")
    plan = current._replace(grid=grid, design=design)
    if new.control.local_loop == "converter":
        voltage_gain, current_gain = design.local_gain(name)
        if voltage_gain >= 1 or current_gain > new.converter_of(after).resistance:
            raise GridloopError("its new gain is not passive, so changing to it takes a restart")
    return plan


def _require_same_grid(old: Grid, design: Design) -> None:
    """Only a modular design may have more generators, as it holds for any subset of them."""
    new = design.grid
    if (new.name, new.names) == (old.name, old.names):
        return
    before, after = set(old.names), set(new.names)
    if new.name == old.name and before < after and design.method == "modular":
        return
    why = ""
    if new.name == old.name and before < after:
        why = ". Only a modular design adds generators to running nodes"
    elif new.name == old.name and after < before:
        why = f". It lacks {listed(sorted(before - after))}: keep that in the file, and stop it"
    raise GridloopError(f"the design is for another grid than {old.name!r}{why}")


def _with_own_wiring(new: Grid, old: Grid, name: str) -> Grid:
    """The new grid with this node's devices, and the brokers that the known nodes are at."""
    known = set(old.names)

    def wired(generator: Generator) -> Generator:
        if generator.name not in known:
            return generator
        before = old.generator(generator.name)
        if generator.name == name:
            generator = replace(generator, device=before.device, meter=before.meter)
        return replace(generator, broker=before.broker)

    generators, profiles = tuple(map(wired, new.generators)), new.profiles | old.profiles
    return replace(new, generators=generators, profiles=profiles, broker=old.broker)


def _addresses(grid: Grid, name: str) -> list[str]:
    return [str(each) for each in connections(grid, name) if each]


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
    endpoint, keys = connection.endpoint, asdict(connection.profile).items()
    return {
        "address": (endpoint.transport, endpoint.bus, connection.unit, endpoint.address_offset),
        # Only the file's name, as `deploy` gives each machine a path of its own.
        "driver": PurePath(endpoint.driver or "").name,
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
