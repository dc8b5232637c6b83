"""The files of a run folder, simulated or recorded from a bench."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from ..errors import InputError
from ..microgrid.grid import Grid
from ..parsing.files import read_text, slug, write_atomically
from ..parsing.schema import Table, convert, format_json, parse_json

FORMAT = 1
PLANT_RECORD = "plant.csv"
MERGED_RECORD = "merged.csv"
PV_RECORD = "pv.csv"
PV_COLUMNS = ["time", "power", "bus"]
"""A row for each time that a bus's PV power was set."""
DESIGN = "design.json"
GRID = "grid.json"
"""For nodes that run without a design, or a plant with other buses or batteries than it has."""
LIVE_DESIGN = "live.json"
"""While a simulated run lasts: the design with the addresses of its broker and plant."""
SUMMARY = "summary.json"
REPORT = "report.html"
JUNIT = "junit.xml"
STOP = "stop.json"
"""Of a run on a bench: how it ended, and what became of each converter and load."""

ALARM = "raised an alarm"
SURPLUS = "no generator can sink the surplus"
"""These two mark the notes that a report shows as problems."""

Mode = Literal["realtime", "lockstep", "inprocess", "recorded"]


class Sample(NamedTuple):
    """One tick as its node saw it, and one row of its record. None: not read, or not written."""

    time: float
    voltage: float | None
    current: float | None
    command: float | None
    lateness: float
    """Seconds from the tick's deadline to its start."""
    latency: float
    """Seconds from asking for the measurement to having written the command."""
    state: str


class NodeSummary(Table, frozen=True, omit_defaults=False):
    ticks: int
    missed: int
    cpu_seconds: float
    state: str
    reason: str = ""
    restarts: int = 0
    clock_offset: float = 0.0
    """Added to a time in the node's record, gives the time in `plant.csv`."""


class Note(Table, frozen=True):
    """Something that happened during the run."""

    time: float
    text: str


class Verdict(Table, frozen=True):
    """How one of the scenario's expectations came out."""

    name: str
    passed: bool
    detail: str


class SetPointChange(Table, frozen=True):
    """A new mean voltage, or a generator's new weight, from this time on."""

    time: float
    voltage: float | None = None
    dg: str | None = None
    weight: float | None = None


class Summary(Table, frozen=True, omit_defaults=False):
    format: int
    mode: Mode
    duration: float
    nodes: dict[str, NodeSummary]
    events: tuple[Note, ...] = ()
    expectations: tuple[Verdict, ...] = ()
    failure: str | None = None
    """Why the run ended early, if it did."""
    seed: int = 0
    time_scale: float = 1.0
    set_points: tuple[SetPointChange, ...] | UnsetType = UNSET
    """Left out of the file of a run that changed none."""

    def with_events(self, more: Iterable[Note]) -> "Summary":
        """The summary with these events among its own, in the order of time."""
        events = sorted((*more, *self.events), key=lambda note: note.time)
        return replace(self, events=tuple(events))


def plant_columns(grid: Grid) -> list[str]:
    """The header of `plant.csv`."""
    quantities = ("voltage", "current", "command")
    columns = [f"{name}.{quantity}" for name in grid.names for quantity in quantities]
    columns += [f"{bus.name}.voltage" for bus in grid.buses]
    columns += [f"{dg.name}.charge" for dg in grid.generators if dg.battery]
    return ["time", *map(as_cell, columns)]


def as_cell(text: str) -> str:
    """The text for a CSV file. A leading apostrophe keeps it from running as a formula."""
    return f"'{text}" if text.startswith(tuple("=+-@")) else text


def node_record(folder: Path, name: str) -> Path:
    return folder / "nodes" / f"{slug(name)}.csv"


def load_record(folder: Path, name: str) -> Path:
    return folder / "loads" / f"{slug(name)}.csv"


def earlier_parts(record: Path) -> dict[int, Path]:
    """The full files that a record was rotated into, `RECORD.1` and on, oldest first."""
    parts = record.parent.glob(f"{glob.escape(record.name)}.*")
    numbered = {int(part.suffix[1:]): part for part in parts if _is_part(part, record)}
    return dict(sorted(numbered.items()))


def _is_part(path: Path, record: Path) -> bool:
    return path.stem == record.name and re.fullmatch(r"\.[1-9][0-9]{0,8}", path.suffix) is not None


def node_log(folder: Path, name: str) -> Path:
    return folder / "nodes" / f"{slug(name)}.log"


def save_summary(summary: Summary, folder: Path) -> None:
    write_atomically(folder / SUMMARY, format_json(summary))


def load_summary(folder: Path) -> Summary:
    path = folder / SUMMARY
    tree = parse_json(read_text(path), str(path))
    if not isinstance(tree, dict) or tree.get("format") != FORMAT:
        raise InputError(
            f"{path}: not a run summary of format {FORMAT}. Check the folder, or upgrade gridloop."
        )
    return convert(tree, Summary, str(path))
