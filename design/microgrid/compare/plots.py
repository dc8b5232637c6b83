"""The pictures of a comparison, as PNG."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ....configs.designs.design_file import Design
from ..checks.settling import Settling, settling
from .comparison import Comparison

# Told apart by dash as well as by colour.
_STYLES = {
    "codesign": ("#0072b2", "-"),
    "paper": ("#d55e00", (0, (6, 1))),
    "modular": ("#56b4e9", (0, (2, 1))),
    "lines": ("#e69f00", "--"),
    "droop": ("#009e73", "-."),
    "dense": ("#cc79a7", ":"),
}


def comparison_plot(comparison: Comparison) -> bytes:
    """A PNG of each method's share spread and mean voltage after the worst load step."""
    name = comparison.designs["codesign"].grid.name
    figure = _figure(f"{name}: the worst load step, on the sampled model", width=10)
    shares, voltage = figure.subplots(1, 2, sharex=True)
    times = [settling(response).fine for response in comparison.responses.values()]
    end = (
        1.3 * max(filter(np.isfinite, times), default=0)
        or comparison.responses["codesign"].time[-1]
    )
    for method, response in comparison.responses.items():
        colour, dashes = _STYLES[method]
        label = f"{method}, {len(comparison.designs[method].links)} links"
        for axes, error in ((shares, response.spread), (voltage, response.voltage_error)):
            time = np.append(response.time[1:], max(end, response.time[-1]))
            axes.semilogy(time, [*error[1:], error[-1]], color=colour, ls=dashes, label=label)
    shares.set(ylabel="highest less lowest share (points)", ylim=(0.03, None), xlim=(0, end))
    voltage.set(ylabel="error of the mean voltage (%)", ylim=(0.003, None))
    for axes in (shares, voltage):
        _finish(axes, "time after the step (s)")
    figure.legend(
        *shares.get_legend_handles_labels(), loc="outside lower center", ncols=len(_STYLES)
    )
    return _png(figure)


def trade_off_plot(design: Design, times: dict[int, Settling]) -> bytes:
    """A PNG of the settling times against the number of links."""
    figure = _figure(f"{design.grid.name}: what more links buy, at the same max_age", width=6.5)
    axes = figure.subplots()
    axes.plot(list(times), [each.fine for each in times.values()], "s--", label="within 0.1 point")
    axes.plot(list(times), [each.coarse for each in times.values()], "o-", label="within 1 point")
    axes.axvline(len(design.links), color="grey", ls=":", label="the default design")
    axes.set(ylabel="shares settle after the worst load step (s)", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _finish(axes, "links")
    axes.legend()
    return _png(figure)


def _figure(title: str, width: float) -> Figure:
    figure = Figure(figsize=(width, 4.2), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def _finish(axes: Axes, label: str) -> None:
    axes.set_xlabel(label)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()
