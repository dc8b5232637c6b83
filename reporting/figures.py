"""The numbers of a report: headline figures, and a row for each node."""

from typing import NamedTuple

import numpy as np

from ..configs.run_folder import NodeSummary
from .run import Floats, Run, state_spans

_SETTLED_POINTS = 1.0
_MAX_SPANS = 400


class Figure(NamedTuple):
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
    rows, nodes = _judged_rows(run), run.summary.nodes.values()
    spread = mean = deviation = None
    mean_remark = band = ""
    voltages = run.voltage[_during(run)]
    if np.isfinite(voltages).any():
        low, high = np.nanmin(voltages), np.nanmax(voltages)
        deviation = 100 * max(abs(volts / run.grid.rating.voltage - 1) for volts in (low, high))
        band = f"from rated; {low:.2f} to {high:.2f} V"
    if _reach_the_end(run, rows):
        spread, mean = run.spread.item(rows[-1]), run.voltage[rows[-1]].mean()
        if run.design:
            designed = np.mean(list(run.design.equilibrium.voltage.values()))
            mean_remark = f"{100 * (mean / designed - 1):+.3f}% from the designed one"
    return [
        Figure("Final share spread", spread, "points", "largest share less smallest"),
        _settling(run, rows),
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
    during = _during(run)
    return [
        NodeRow(
            name,
            run.summary.nodes[name].state if name in run.summary.nodes else "unknown",
            run.summary.nodes.get(name),
            _spans(run, name),
            _last(run.voltage[during, index]),
            _last(run.share[during, index]),
            _percentile(record.lateness),
            _percentile(record.latency),
        )
        for index, (name, record) in enumerate(run.nodes.items())
    ]


def _during(run: Run) -> np.ndarray:
    """Which rows lie between start-up and shutdown."""
    return (run.time >= 0) & (run.time <= run.summary.duration + 1e-9)


def _judged_rows(run: Run) -> np.ndarray:
    """The rows in which every generator is known."""
    return np.flatnonzero(_during(run) & np.isfinite(run.spread + run.voltage.sum(axis=1)))


def _reach_the_end(run: Run, rows: np.ndarray) -> bool:
    """Nodes report in batches, so their records never end at quite the same time."""
    leeway = max(1.0, 3 * run.grid.control.period)
    return len(rows) > 0 and run.time[rows[-1]] >= run.time[_during(run)][-1] - leeway


def _settling(run: Run, rows: np.ndarray) -> Figure:
    """From the last event before the shares last met, until they stay together."""
    label = f"Shares within {_SETTLED_POINTS:g} point"
    if not _reach_the_end(run, rows):
        return Figure(label, None, "s")
    apart = np.flatnonzero(run.spread[rows] > _SETTLED_POINTS)
    if not len(apart):
        return Figure(label, 0.0, "s", "throughout the run")
    if apart[-1] == len(rows) - 1:
        return Figure(label, None, "s", "not by the end")
    last_apart, met = run.time[rows[apart[-1] : apart[-1] + 2]]
    since = max(
        (note.time for note in run.summary.events if 0 <= note.time <= last_apart), default=0
    )
    return Figure(
        label, met - since, "s", f"after the event at {since:.4g} s" if since else "after time 0"
    )


def _spans(run: Run, name: str) -> list[Span]:
    if len(run.time) < 2 or run.time[-1] <= run.time[0]:
        return []
    start, length = run.time[0], run.time[-1] - run.time[0]
    spans = []
    for state, *ends in state_spans(run.nodes[name], run.grid.control.period):
        left, right = np.clip((np.array(ends) - start) / length * 100, 0, 100)
        if right > left:
            spans.append(Span(state, left, right - left))
    return sorted(spans, key=lambda span: -span.width)[:_MAX_SPANS]


def _last(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return known[-1] if len(known) else None


def _percentile(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, 99)) if len(known) else None
