"""`report.html`: one run, or two laid over each other, as a page that needs no other file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from ..configs.designs.design_file import Design, fingerprint
from ..configs.experiments.run_folder import ALARM, REPORT, SURPLUS
from ..configs.parsing.files import write_atomically
from ..design.microgrid.summary import Section, describe, remarks
from .bench_state import OTHER_DESIGN, SILENT, LinkView
from .charts import charts_of, curve_names
from .difference import Difference, difference
from .figures import Figure, NodeRow, headline, node_rows
from .grid_diagram import Drawing, draw
from .merged_csv import write_merged_csv
from .pages import colours_of, render
from .run_reader import Run, load_run

__all__ = ["write_report"]


class _Part(NamedTuple):
    """What the page says about one run."""

    run: Run
    label: str
    problems: list[str]
    figures: list[Figure]
    rows: list[NodeRow]
    drawing: Drawing
    links: list[LinkView]
    evidence: list[Section]


def write_report(
    run_folder: Path,
    other: Path | None = None,
    *,
    out: Path | None = None,
    offset: float | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Path:
    """Write the report of a run, with `other` laid over it if given. Returns the page's path.

    `offset` moves `other` by so many seconds, in place of aligning it, and `say` is told how the
    two differ. A recording that is reported into its own folder also gets its `merged.csv`.
    """
    runs = [load_run(Path(folder)) for folder in (run_folder, other) if folder is not None]
    apart = difference(runs[0], runs[1], offset) if other is not None else None
    if apart:
        say(f"{apart.alignment}\n{apart.verdict}")
    default = Path(run_folder) / (REPORT if other is None else "overlay.html")
    path = default if out is None else Path(out)
    write_atomically(path, _page(runs, apart))
    if other is None and out is None and runs[0].summary.mode == "recorded":
        write_merged_csv(runs[0])
    return path


def _page(runs: list[Run], apart: Difference | None) -> str:
    parts = [_part(run, label) for run, label in zip(runs, _labels(runs), strict=True)]
    curves = [curve_names(run) for run in runs]
    charted = ("share", "voltage", "charge", "pv")  # The generators get the first colours.
    colours = colours_of(name for chart in charted for names in curves for name in names[chart])
    offsets = [0.0, apart.offset] if apart else [0.0]
    data = [_chart_data(part, colours, moved) for part, moved in zip(parts, offsets, strict=True)]
    # Of a long recording, the part that the other run covers is shown first.
    view = [apart.start, apart.end] if apart and apart.offset and apart.start < apart.end else None
    return render("report.html", parts=parts, colours=colours, data=data, apart=apart, view=view)


def _chart_data(part: _Part, colours: Mapping[str, str], moved: float) -> dict[str, object]:
    """What the page's script draws of one run, `moved` seconds later."""
    run, names = part.run, curve_names(part.run)
    return {
        "label": part.label,
        "curves": {chart: [(name, colours[name]) for name in names[chart]] for chart in names},
        "events": sorted(note.time + moved for note in run.summary.events),
        "duration": run.summary.duration,
        "charts": charts_of(run, moved)._asdict(),
    }


def _part(run: Run, label: str) -> _Part:
    evidence = _evidence(run.design) if run.design else []
    links = [LinkView(ends, None, True) for ends in (run.design.links if run.design else ())]
    figures, rows = headline(run), node_rows(run)
    return _Part(run, label, _problems(run), figures, rows, draw(run.grid), links, evidence)


def _evidence(design: Design) -> list[Section]:
    """The overview goes last, so that certificate and verification stand side by side."""
    overview, *claims = describe(design)
    rows = [*overview.rows, *(("note", note) for note in remarks(design)), ("seal", design.seal)]
    return [*claims, Section(overview.title, rows)]


def _labels(runs: list[Run]) -> list[str]:
    names = [run.folder.resolve().name.encode(errors="replace").decode() for run in runs]
    if len(set(names)) == len(names):
        return names
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


def _problems(run: Run) -> list[str]:
    summary = run.summary
    problems = [f"The run ended early: {summary.failure}"] if summary.failure else []
    problems += [
        f"Expectation not met: {verdict.name}. {verdict.detail}"
        for verdict in summary.expectations
        if not verdict.passed
    ]
    for name, record in run.nodes.items():
        node = summary.nodes.get(name)
        if node and node.state == "tripped":
            problems.append(f"{name} tripped: {node.reason}")
        elif node and node.state == SILENT:
            problems.append(f"{name} was silent at the end.")
        elif (record.state == "tripped").any():
            problems.append(f"{name} tripped during the run.")
    texts = dict.fromkeys(note.text for note in summary.events)
    marks = OTHER_DESIGN, f" {ALARM}: ", SURPLUS
    problems += [text for text in texts if any(mark in text for mark in marks)]
    if run.design and run.design.seal != fingerprint(run.design):
        problems.append("The design changed after it was verified: its certificate doesn't apply.")
    return problems
