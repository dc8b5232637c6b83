"""Shows the progress of long work on the error stream."""

import sys
import time
from collections.abc import Callable

import click

_SILENT_SECONDS = 1.0


def stage_printer() -> Callable[[str], None]:
    """Prints each stage with the time so far, once the work has proved to be long."""
    start = time.monotonic()

    def show(stage: str) -> None:
        if (elapsed := time.monotonic() - start) > _SILENT_SECONDS:
            click.echo(f"{elapsed:5.0f} s  {stage}", err=True)

    return show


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
