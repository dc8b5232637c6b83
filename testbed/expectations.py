"""Judges a run against its scenario's expectations, from the plant's own record."""

from collections.abc import Iterator, Mapping, Sequence

from ..configs.designs.design_file import Design
from ..configs.experiments.run_folder import NodeSummary, Note, Verdict
from ..configs.experiments.scenario import Scenario
from ..reporting.record import Record, final_mean_deviation, largest_deviation, live_voltages


def last_event_time(scenario: Scenario) -> float:
    """When the last event is over."""
    ends = (
        event.at + (getattr(event, "duration", 0) or getattr(event, "restart_after", 0) or 0)
        for event in scenario.events
    )
    return max((end for end in ends if end < scenario.duration), default=0.0)


def mean_voltage_error(record: Record, design: Design) -> float:
    """At the end, as a fraction of the designed mean voltage."""
    return abs(final_mean_deviation(record, design))


def worst_voltage_error(record: Record, grace: float = 0.0) -> float:
    """The largest deviation among `live_voltages`, as a fraction of the rated voltage."""
    return largest_deviation(live_voltages(record, grace), record.grid)


def judge(
    scenario: Scenario,
    design: Design,
    record: Record,
    nodes: Mapping[str, NodeSummary],
    trips: Sequence[Note],
) -> Iterator[Verdict]:
    """A verdict for each expectation that the scenario states."""
    expect = scenario.expect
    settling = record.settling_time(last_event_time(scenario), expect.settling_band)
    figures = {
        "voltage_band": (
            worst_voltage_error(record, record.grid.soft_start),
            " of the rated voltage, restarts' ramps aside",
        ),
        "mean_voltage_error": (mean_voltage_error(record, design), " of the designed voltage"),
        "sharing_error": (float(record.sharing_error[-1]), " points"),
        "settling_time": (settling, " s"),
        "missed_ticks": (max(node.missed for node in nodes.values()), " ticks"),
    }
    for name, (figure, unit) in figures.items():
        if (limit := getattr(expect, name)) is not None:
            yield Verdict(name, figure <= limit, f"{figure:.4g}{unit}, limit {limit:g}")
    if expect.no_trip:
        yield Verdict("no_trip", not trips, "; ".join(trip.text for trip in trips) or "no trip")
