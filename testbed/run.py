"""One scenario from start to finish, leaving a run folder however it ends."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from ..configs.design_file import Design
from ..configs.errors import GridloopError
from ..configs.grid import Grid
from ..configs.run_folder import FORMAT, Note, Summary, save_summary
from ..configs.scenario import MessageDelay, MessageLoss, Scenario
from ..runtime.law import ControlLaw, DesignedLaw
from .bed import Mode, Testbed
from .expectations import judge
from .process_rig import ProcessRig

INTERRUPTED = "interrupted"

Watcher = Callable[[Design], contextlib.AbstractContextManager[object]]


class ScenarioRun(Testbed):
    def __init__(
        self,
        grid: Grid,
        design: Design,
        scenario: Scenario,
        folder: Path,
        *,
        mode: Mode,
        law: type[ControlLaw] = DesignedLaw,
        time_scale: float = 1.0,
    ) -> None:
        super().__init__(
            grid,
            design,
            mode=mode,
            plant=scenario.plant,
            seed=scenario.seed,
            law=law,
            folder=folder,
            time_scale=time_scale,
        )
        self.scenario, self.folder = scenario, folder
        # The relay that loses messages costs time, so it is left out when nothing needs it.
        self._lossy = any(isinstance(each, MessageLoss | MessageDelay) for each in scenario.events)

    def play(
        self, on_step: Callable[[], None] | None = None, watcher: Watcher | None = None
    ) -> Summary:
        """Run it all and write the summary. `watcher` is given the design as wired for the run."""
        failure, verdicts = None, ()
        try:
            with self, contextlib.ExitStack() as stack:
                for event in self.scenario.events:
                    self._add(event)
                if watcher and isinstance(self._rig, ProcessRig):
                    stack.enter_context(watcher(self._rig.design))
                self._run_until(self.scenario.duration, on_step)
            verdicts = tuple(judge(self.scenario, self.design, self.record, self.nodes, self.trips))
        except (GridloopError, KeyboardInterrupt) as error:
            if not hasattr(self, "_agenda"):
                raise
            failure = str(error) or INTERRUPTED
        reached = min(self.time, self.scenario.duration)
        notes = [note for note in self._agenda.notes if note.time <= reached] + self.trips
        notes += self.alarms
        if (law := self._setup.law) is not DesignedLaw:
            notes.append(Note(0.0, f"the nodes run {law.__name__}, which no certificate covers"))
        summary = Summary(
            format=FORMAT,
            mode=self._mode,
            duration=reached if failure else self.scenario.duration,
            nodes=self.nodes,
            events=tuple(sorted(notes, key=lambda note: note.time)),
            expectations=verdicts,
            failure=failure,
            seed=self.scenario.seed,
            time_scale=self._setup.time_scale,
        )
        save_summary(summary, self.folder)
        return summary
