"""What `run` does: play a scenario on the bench, show progress, print the outcome."""

import contextlib
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean

import click

from ..configs.designs.design_file import Design, load_design, require_sealed
from ..configs.experiments.plant_effects import PlantEffects
from ..configs.experiments.run_folder import JUNIT
from ..configs.experiments.scenario import Scenario, load_scenario
from ..configs.parsing.files import write_atomically
from ..lab.clock import now
from ..protocol.messages import Status
from ..reporting.bench_state import BenchState, running_spread
from ..runtime.host.plugin import load_law
from ..testbed.backend import BenchOptions
from ..testbed.bench.backend import preview
from ..testbed.junit import junit_xml
from ..testbed.scenario_run import ScenarioRun, check_set_orders
from . import TYPED
from .ordering import show
from .progress import ProgressLine
from .signals import interrupt_once
from .simulation import conclude

_EVENTS_SHOWN = 20


def run_bench(
    path: Path,
    out: Path | None,
    *,
    scenario: Path | None,
    reset: bool,
    allow_crash: bool,
    junit: Path | None,
    state_dir: Path | None,
    credentials: Path | None,
    law: str | None,
) -> None:
    """Run into the folder `out`. Without one, only show what a run would do."""
    design = load_design(path)
    require_sealed(design, str(path))
    plan = load_scenario(scenario, design.grid) if scenario else Scenario(math.inf)
    law_type = load_law(law)
    title = f"{design.grid.name}.{scenario.stem if scenario else 'run'}"
    given = click.get_current_context().meta.get(TYPED, now())
    options = BenchOptions(
        credentials, state_dir, reset, _say, plan.events, title, given, allow_crash=allow_crash
    )
    # Each failure is reported as a problem, so the drivers' warnings need not be shown too.
    logging.getLogger("gridloop.drivers").addHandler(logging.NullHandler())
    if plan.plant != PlantEffects():
        _say("note: of the scenario's [plant], only load profiles act on a bench")
    if out is None:
        check_set_orders(plan, design, law_type)
        preview(design, plan.plant, options._replace(say=click.echo))
        _show_scenario(plan)
        click.echo("Nothing was started or switched. Add --arm and --out FOLDER to do this.")
        return

    interrupt_once()
    run = ScenarioRun(design.grid, design, plan, out, mode="bench", law=law_type, bench=options)
    testbed, progress = run.testbed, ProgressLine()
    end = f"of {plan.duration:g} s" if scenario else "s, until Ctrl-C"

    def show_time() -> None:
        assert testbed.bench
        state = _state(design, testbed.bench.statuses)
        reached = min(testbed.time, plan.duration)
        with contextlib.suppress(OSError):
            progress.show(f"Running on the bench: {reached:.0f} {end}{state}")

    try:
        summary = run.play(show_time)
    finally:
        with contextlib.suppress(OSError):
            progress.clear()
            if testbed.bench and testbed.bench.ending:
                show(testbed.bench.ending.outcomes)
    for file in filter(None, (out / JUNIT, junit)):
        write_atomically(file, junit_xml(summary, title))
    conclude(run, summary)


def _show_scenario(scenario: Scenario) -> None:
    events = sorted(scenario.events, key=lambda event: event.at)
    for event in events[:_EVENTS_SHOWN]:
        click.echo(f"  at {event.at:g} s: {event.describe()}")
    if len(events) > _EVENTS_SHOWN:
        click.echo(f"  and {len(events) - _EVENTS_SHOWN} more events")
    end = f"{scenario.duration:g} s" if scenario.duration < math.inf else "Ctrl-C"
    click.echo(f"  at {end}: switch every converter and load off")


def _state(design: Design, statuses: Mapping[str, Status]) -> str:
    """The mean voltage and the share spread, and each node that is not simply running."""
    bench = BenchState(design.grid, design)
    for name, status in statuses.items():
        bench.hear(name, status, 0.0)
    nodes = bench.nodes(0.0)
    volts = [node.voltage for node in nodes if node.state == "running" and node.voltage]
    parts = [f"{fmean(volts):.2f} V"] if volts else []
    if (spread := running_spread(nodes)) is not None:
        parts.append(f"shares {spread:.1f} points apart")
    parts += [f"{node.name} {node.state}" for node in nodes if node.state != "running"]
    parts += [f"{node.name} has an alarm" for node in nodes if node.alarms]
    return "".join(f", {part}" for part in parts)


def _say(text: str) -> None:
    """A terminal that has gone must not keep the record from being completed."""
    with contextlib.suppress(OSError):
        click.echo(text, err=True)
