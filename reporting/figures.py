"""The numbers of a report: headline figures, and a row for each node."""

import math
from typing import NamedTuple

import numpy as np

from ..configs.experiments.run_folder import NodeSummary
from .record import Array, Record, final_mean_deviation, largest_deviation, live_voltages
from .run_reader import GAP_PERIODS, Run

_SETTLED_POINTS = 1.0
_MAX_SPANS = 400
_LEAST_GAP = 0.25


class Figure(NamedTuple):
    """One headline number."""

    label: str
    value: float | None
    unit: str
    remark: str = ""


class Span(NamedTuple):
    """A stretch in one state, placed in percent of the run's length."""

    state: str
    left: float
    width: float


class NodeRow(NamedTuple):
    """One node over a run. `voltage` and `share` (in percent) are its last ones."""

    name: str
    state: str
    summary: NodeSummary | None
    spans: list[Span]
    voltage: float | None
    share: float | None
    lateness: float | None
    latency: float | None
    """These two are 99th percentiles, in seconds."""


def headline(run: Run) -> list[Figure]:
    """The figures at the top of a report. One that the run can't give has no value."""
    scenario, nodes = run.signals.select(_during(run)), run.summary.nodes.values()
    known = _complete(scenario)
    spread = mean = deviation = None
    mean_remark = band = ""
    if known:
        spread = known.sharing_error.item(-1)
        mean = known.voltage[-1, known.finally_live].mean()
        if run.design:
            mean_remark = f"{final_mean_deviation(known, run.design):+z.3%} from the designed one"
    voltages = live_voltages(scenario)
    voltages = voltages[np.isfinite(voltages)]
    if len(voltages):
        deviation = 100 * largest_deviation(voltages, run.grid)
        band = f"live buses: {voltages.min():.2f} to {voltages.max():.2f} V"
    return [
        Figure("Final share spread", spread, "points", "among the live converters"),
        _settling(run, known),
        Figure("Final mean voltage", mean, "V", mean_remark),
        Figure("Largest voltage deviation", deviation, "%", band),
        Figure(
            "Missed ticks",
            sum(node.missed for node in nodes) if nodes else None,
            "",
            f"beside {sum(node.ticks for node in nodes):,} that ran",
        ),
    ]


def node_rows(run: Run) -> list[NodeRow]:
    """The report's row for each node, in the order of the grid file."""
    scenario, summaries = run.signals.select(_during(run)), run.summary.nodes
    share = 100 * scenario.share
    return [
        NodeRow(
            name,
            summaries[name].state if name in summaries else "unknown",
            summaries.get(name),
            _spans(run, name),
            _last(scenario.voltage[:, index]),
            _last(share[:, index]),
            _percentile(record.lateness),
            _percentile(record.latency),
        )
        for index, (name, record) in enumerate(run.nodes.items())
    ]


def _during(run: Run) -> np.ndarray:
    """Which rows lie between start-up and shutdown."""
    return (run.signals.time >= 0) & (run.signals.time <= run.summary.duration + 1e-9)


def _complete(signals: Record) -> Record | None:
    """The rows in which every generator is known, unless they stop well before the end."""
    known = signals.select(np.isfinite((signals.voltage + signals.current).sum(axis=1)))
    # Nodes report in batches, so their records never end at quite the same time.
    leeway = max(1.0, 3 * signals.grid.control.period)
    return known if len(known.time) and known.time[-1] >= signals.time[-1] - leeway else None


def _settling(run: Run, known: Record | None) -> Figure:
    """From the last event before the shares last met, until they stay together."""
    label = f"Shares within {_SETTLED_POINTS:g} point"
    if known is None:
        return Figure(label, None, "s")
    met = known.settling_time(band=_SETTLED_POINTS)
    if met in (0, math.inf):
        return Figure(label, met, "s", "not by the end" if met else "throughout the run")
    since = max((note.time for note in run.summary.events if 0 <= note.time < met), default=0)
    return Figure(
        label, met - since, "s", f"after the event at {since:.5g} s" if since else "from time 0"
    )


def _spans(run: Run, name: str) -> list[Span]:
    """The stretches that a node spent in one state. Gaps in its record stay empty."""
    shown, record, period = run.signals.time, run.nodes[name], run.grid.control.period
    if len(shown) < 2 or shown[-1] <= shown[0] or not len(record.time):
        return []
    gaps = np.diff(record.time) > max(_LEAST_GAP, GAP_PERIODS * period)
    starts = np.flatnonzero(np.append(True, gaps | (record.state[1:] != record.state[:-1])))
    ends = record.time[starts], record.time[np.append(starts[1:], 0) - 1] + period
    left, right = (np.interp(end, shown[[0, -1]], [0, 100]) for end in ends)
    spans = map(Span, record.state[starts], left, right - left)
    visible = [span for span in spans if span.width > 0]
    return sorted(visible, key=lambda span: -span.width)[:_MAX_SPANS]


def _last(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return known[-1] if len(known) else None


def _percentile(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, 99)) if len(known) else None
