"""Progress reports of a long design, with an estimate of the time left."""

from collections.abc import Callable

_ASSUMED_WORK = 1.0

Progress = Callable[[str], None]
"""Is told the name of each stage as it starts. That is a `Stage` where the work is foreseen."""


class Stage(str):
    """A stage's name, with the work expected in it and after it, in the units of workload.py."""

    work: float
    after: float

    def __new__(cls, name: str, work: float = 0.0, after: float = 0.0) -> "Stage":
        stage = super().__new__(cls, name)
        stage.work, stage.after = work, after
        return stage


def followed_by(progress: Progress, work: float) -> Progress:
    """Reports the stages of a part of a job, after which this much more work will come."""

    def report(stage: str) -> None:
        progress(
            Stage(stage, stage.work, stage.after + work) if isinstance(stage, Stage) else stage
        )

    return report


class TimeLeft:
    """Turns the work that is left into seconds, at the pace of the stages that are done."""

    def __init__(self) -> None:
        # As if a little work had been done at the usual pace, so that a brief stage can't mislead.
        self._seconds = self._work = _ASSUMED_WORK
        self._running: tuple[Stage, float] | None = None

    def at(self, stage: str, now: float) -> float | None:
        """The seconds left as this stage starts; None if its work isn't foreseen."""
        if self._running:
            finished, started = self._running
            self._seconds += now - started
            self._work += finished.work
        if not isinstance(stage, Stage):
            self._running = None
            return None
        self._running = stage, now
        return (stage.work + stage.after) * self._seconds / self._work


def quiet(_: str) -> None:
    """Reports no progress."""
