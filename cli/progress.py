"""Progress of a long design, on the error stream."""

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
