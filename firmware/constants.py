"""One generator's `gl_config`, from the same objects that a Python node runs on."""

from ..configs.designs.design_file import Design
from ..configs.microgrid.devices import quantities
from ..protocol.topics import topic
from ..runtime import DesignedLaw
from ..runtime.core.membership.neighbours import usable_age
from ..runtime.core.plan import Plan
from .literals import array, literal

MAX_NEIGHBOURS = 16
"""As GL_MAX_NEIGHBOURS in gridloop.h."""


def max_age_microseconds(design: Design) -> int:
    """The age rule's limit, which the firmware counts in whole microseconds."""
    return min(int(1e6 * usable_age(design.grid)), 1 << 30)


def constants_source(design: Design, name: str, sample_period: float) -> str:
    """The text of the generator's constants_*.c."""
    grid, sharing = design.grid, design.sharing
    generator, links = grid.generator(name), design.neighbours(name)
    limits, limit = grid.limits_of(generator), DesignedLaw(design, name).limit
    neighbours = [
        (
            topic(grid.name, "output", other),
            sharing.share_weights[link] / generator.rated_current,
            sharing.consensus_weights[link],
            (*design.gain.get(name, {}).get(other, (0.0, 0.0)), *design.operating_point(other)),
        )
        for other, link in links.items()
    ]
    numbers = {
        "sample_period": sample_period,
        "period": grid.control.period,
        "rated_voltage": grid.rating.voltage,
        "rated_current": generator.rated_current,
        "resistance": grid.converter_of(generator).resistance,
        "command_min": limits.command_min,
        "command_max": limits.command_max,
        "command_step": limits.slew * grid.control.period,
        "under_voltage": limits.under_voltage,
        "over_voltage": limits.over_voltage,
        "over_current": limits.over_current,
        "trip_delay": limits.trip_delay,
        "overload_time": limits.overload_time,
        "watchdog_time": quantities(grid, name)["watchdog_time"],
        "soft_start": grid.soft_start,
        "dead_grid_ramp": Plan(grid, name, design).ramp_rates.alone,
        "command": design.equilibrium.command[name],
        "voltage_gain": sharing.voltage_gain,
        "momentum": sharing.momentum,
        "memory": sharing.memory,
        "limit_reach": limit.reach,
        "limit_gain": limit.gain,
        "limit_bias_rate": limit.bias_rate,
        "limit_current": limit.most_current,
        "generators": len(grid.generators),
    }
    fields = {
        "name": name,
        "topic": topic(grid.name, "output", name),
        "seal": list(bytes.fromhex(design.seal)),
        "max_age_us": max_age_microseconds(design),
        "can_sink": grid.converter_of(generator).can_sink,
        "has_battery": generator.battery is not None,
        "loop_in_converter": grid.control.local_loop == "converter",
        "loop": (*design.local_gain(name), *design.operating_point(name)),
        **{key: float(value) for key, value in numbers.items()},
        "quorum": max(len(links) - design.redundant, 0),
        "neighbour_count": len(links),
    }
    return "".join(
        [
            f"/* Made by `gridloop export` from the design {design.seal}. Do not edit. */\n",
            '#include "gridloop.h"\n\n',
            f"static {array('gl_neighbour', 'neighbours', neighbours)}\n" if links else "",
            "const gl_config gridloop_config = {\n",
            *(f"    .{key} = {literal(value)},\n" for key, value in fields.items()),
            "    .neighbours = neighbours,\n" if links else "",
            "};\n",
        ]
    )
