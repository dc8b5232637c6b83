"""Shows the progress of long work on the error stream."""

import sys
import time
from collections.abc import Callable

import click

_SILENT_SECONDS = 1.0
_LONG_SECONDS = 8.0
"""Work that is expected to take longer is shown from its start."""


def stage_printer(clock: Callable[[], float] = time.monotonic) -> Callable[[str], None]:
    """Prints each stage with the time so far and the time left, unless the work is brief."""
    from ..design.microgrid.progress import TimeLeft

    start, time_left = clock(), TimeLeft()

    def show(stage: str) -> None:
        elapsed = clock() - start
        left = time_left.at(stage, elapsed)
        if elapsed > _SILENT_SECONDS or (left or 0) > _LONG_SECONDS:
            estimate = "" if left is None else f" (about {_roughly(left)} left)"
            click.echo(f"{elapsed:5.0f} s  {stage}{estimate}", err=True)

    return show


def _roughly(seconds: float) -> str:
    """With no more digits than an estimate deserves."""
    if seconds >= 100:
        return f"{seconds / 60:.0f} min"
    return f"{max(round(seconds), 1) if seconds < 15 else 5 * round(seconds / 5)} s"


class ProgressLine:
    """On a terminal, one line that is rewritten. Elsewhere, a new line each second."""

    def __init__(self) -> None:
        self._due, self._width = 0.0, 0

    def show(self, line: str) -> None:
        """Show this line, unless the last one is less than a second old."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 1.0
        if sys.stderr.isatty():
            self._width = max(self._width, len(line))
            click.echo(f"{line:<{self._width}}\r", nl=False, err=True)
        else:
            click.echo(line, err=True)

    def clear(self) -> None:
        """Take the line off a terminal."""
        if self._width:
            click.echo(" " * self._width + "\r", nl=False, err=True)
