"""Writes down how a run on a bench ended. Either of its two processes may be the one to do so."""

import contextlib
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ...configs.experiments.run_folder import STOP, Note, Summary, save_summary
from ...configs.parsing.files import write_atomically
from ...configs.parsing.schema import format_json
from ...lab.conversation import Outcomes


class Ending(msgspec.Struct, frozen=True):
    """The content of `stop.json`."""

    cause: str | None
    """Why the guardian ended the run, unless it was asked to."""
    outcomes: Outcomes
    """For each converter and load. Empty if nothing had been armed."""

    @property
    def danger(self) -> str | None:
        """The warning for all that is not proved to be off."""
        if not (live := [name for name, outcome in self.outcomes.items() if not outcome.ok]):
            return None
        details = " ".join(f"{name}: {self.outcomes[name]}." for name in live)
        return f"{details} Treat {', '.join(live)} as live, and switch off by hand."

    @property
    def failure(self) -> str | None:
        """The cause and the danger together."""
        return " ".join(filter(None, (self.cause, self.danger))) or None

    def save(self, folder: Path, summary: Summary, time: float) -> Summary:
        """Complete the summary, with the outcomes at `time`, and write both files."""
        notes = (Note(time, f"the final stop of {n}: {each}") for n, each in self.outcomes.items())
        summary = replace(summary.with_events(notes), failure=self.failure)
        save_summary(summary, folder)
        write_atomically(folder / STOP, format_json(self))
        return summary


def load_ending(folder: Path) -> Ending | None:
    """None if the guardian did not get as far as writing it."""
    with contextlib.suppress(OSError, msgspec.DecodeError):
        return msgspec.json.decode((folder / STOP).read_bytes(), type=Ending)
    return None
