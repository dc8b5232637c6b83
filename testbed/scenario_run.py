"""Plays one scenario on a testbed, and leaves a run folder however it ends."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path

from msgspec import UNSET
from msgspec.structs import replace

from ..configs.designs.design_file import Design
from ..configs.errors import GridloopError
from ..configs.experiments.run_folder import (
    FORMAT,
    Note,
    Summary,
    Verdict,
    load_summary,
    save_summary,
)
from ..configs.experiments.scenario import MessageFault, Scenario, SetOrder
from ..configs.microgrid.grid import Grid
from ..runtime import Ability, ControlLaw, DesignedLaw
from ..runtime.core.laws.base import abilities_of
from .backend import BenchOptions
from .expectations import judge
from .rigs import Mode
from .testbed import Testbed

INTERRUPTED = "interrupted"

Watcher = Callable[[Design], contextlib.AbstractContextManager[object]]


def check_set_orders(scenario: Scenario, design: Design, law: type[ControlLaw]) -> None:
    """Refuse any `set` event that the nodes would."""
    for event in scenario.events:
        if isinstance(event, SetOrder):
            event.check(design, Ability.SET_VOLTAGE in abilities_of(law))


class ScenarioRun:
    """Call `play` once. During and after it, `testbed` holds the time and the record.

    A scenario of infinite duration is complete when it is interrupted, and is not judged.
    """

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
        bench: BenchOptions | None = None,
    ) -> None:
        check_set_orders(scenario, design, law)
        self.scenario, self.folder = scenario, folder
        self.testbed = Testbed(
            grid,
            design,
            mode=mode,
            plant=scenario.plant,
            seed=scenario.seed,
            law=law,
            folder=folder,
            time_scale=time_scale,
            lossy=any(isinstance(each, MessageFault) for each in scenario.events),
            joining=() if mode == "bench" else scenario.joining,
            bench=bench and bench._replace(events=scenario.events, unbroken=True),
        )
        self._mode: Mode = mode
        self._law, self._time_scale = law, time_scale

    def play(
        self, on_step: Callable[[], None] | None = None, watcher: Watcher | None = None
    ) -> Summary:
        """Run it all and write the summary. `watcher` is given the design as wired for the run."""
        testbed, scenario = self.testbed, self.scenario
        try:
            with testbed, contextlib.ExitStack() as stack:
                testbed.schedule(*scenario.events)
                if watcher and testbed.live_design:
                    stack.enter_context(watcher(testbed.live_design))
                testbed.run_until(scenario.duration, on_step)
            verdicts = judge(scenario, testbed.design, testbed.record, testbed.nodes, testbed.trips)
            return self._summarise(tuple(verdicts), None)
        except (GridloopError, KeyboardInterrupt) as error:
            if not testbed.assembled:
                raise
            endless = scenario.duration == math.inf and testbed.started
            return self._summarise((), str(error) or (None if endless else INTERRUPTED))

    def _summarise(self, verdicts: tuple[Verdict, ...], failure: str | None) -> Summary:
        testbed, law = self.testbed, self._law
        is_complete = not failure and self.scenario.duration < math.inf
        reached = min(testbed.time, self.scenario.duration)
        if self._mode == "bench":
            summary = load_summary(self.folder)
        else:
            notes = [note for note in testbed.events if note.time <= reached]
            notes += testbed.trips + testbed.alarms + testbed.surpluses
            summary = Summary(
                format=FORMAT,
                mode=self._mode,
                duration=reached,
                nodes=testbed.nodes,
                time_scale=self._time_scale,
                set_points=tuple(testbed.set_points) or UNSET,
            ).with_events(notes)
        if law is not DesignedLaw:
            given = law.parameter_file and f" with {law.parameter_file}"
            text = f"the nodes run {law.__name__}{given or ''}, which no certificate covers"
            summary = summary.with_events([Note(0.0, text)])
        summary = replace(
            summary,
            duration=self.scenario.duration if is_complete else reached,
            expectations=verdicts,
            failure=failure,
            seed=self.scenario.seed,
        )
        save_summary(summary, self.folder)
        return summary
