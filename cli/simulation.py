"""What `sil` and `demo` do: design, run, show progress, print the outcome."""

import asyncio
import contextlib
import sys
import threading
import webbrowser
from collections.abc import Iterator
from pathlib import Path

import click
from msgspec.structs import replace

from ..configs.designs.design_file import Design, load_design
from ..configs.errors import GridloopError, InputError
from ..configs.experiments.run_folder import Summary
from ..configs.experiments.scenario import load_scenario
from ..configs.microgrid.grid import load_grid
from ..configs.parsing.files import claim_folder, write_atomically
from ..runtime.host.plugin import load_law
from ..testbed.expectations import last_event_time, mean_voltage_error, worst_voltage_error
from ..testbed.junit import junit_xml
from ..testbed.rigs import Mode
from ..testbed.scenario_run import INTERRUPTED, ScenarioRun
from ..testbed.testbed import design_for
from .progress import ProgressLine, stage_printer
from .signals import interrupt_once

_MODES = {"realtime": "in real time", "lockstep": "in lock-step", "inprocess": "in one process"}


def simulate(
    grid_file: Path,
    scenario_file: Path,
    out: Path,
    *,
    design_file: Path | None = None,
    mode: Mode = "realtime",
    time_scale: float = 1.0,
    seed: int | None = None,
    law: str | None = None,
    junit: Path | None = None,
    monitor: bool = False,
) -> None:
    """Run a scenario into the folder `out`, and raise unless it meets its expectations."""
    grid = load_grid(grid_file)
    control = load_design(design_file).grid.control if design_file else grid.control
    scenario = load_scenario(scenario_file, replace(grid, control=control))
    given = design_for(grid, design_file, joining=scenario.joining) if design_file else None
    if seed is not None:
        scenario = replace(scenario, seed=seed)
    if mode != "realtime" and scenario.plant.response_latency:
        _say("note: response_latency has no effect where the plant waits for its nodes")
    if mode == "realtime" and control.period / time_scale < 1e-3:
        raise InputError(
            f"{grid_file}: no node holds a period of {control.period:g} s in real time. Use "
            f"--lockstep, or slow motion with --time-scale {control.period / 0.02:g}."
        )
    law_type = load_law(law)
    claim_folder(out)
    interrupt_once()
    if given is None:
        _say(f"Designing {grid.name}")
    design = given or design_for(grid, None, stage_printer(), scenario.joining)
    run = ScenarioRun(grid, design, scenario, out, mode=mode, law=law_type, time_scale=time_scale)
    _say(f"Starting the plant and {len(design.grid.names)} nodes, with {len(design.links)} links")
    progress = ProgressLine()

    def show_time() -> None:
        reached = min(run.testbed.time, scenario.duration)
        progress.show(f"Running {_MODES[mode]}: {reached:.3g} of {scenario.duration:g} s")

    summary = run.play(show_time, _monitor if monitor else None)
    progress.clear()
    if junit:
        write_atomically(junit, junit_xml(summary, f"{grid.name}.{scenario_file.stem}"))
    conclude(run, summary)


def conclude(run: ScenarioRun, summary: Summary) -> None:
    """Print the outcome and write the report. Raises unless the run met its expectations."""
    from ..reporting.report import write_report

    report = write_report(run.folder)  # first, as the terminal may be gone
    if summary.failure is None:
        click.echo("\n".join(_table(run, summary)))
    click.echo(f"Report: {report}")
    if summary.failure == INTERRUPTED:
        raise KeyboardInterrupt
    if summary.failure:
        raise GridloopError(summary.failure)
    if failed := [verdict.name for verdict in summary.expectations if not verdict.passed]:
        raise GridloopError(f"the run did not meet its expectations: {', '.join(failed)}.")


def _table(run: ScenarioRun, summary: Summary) -> Iterator[str]:
    record, width = run.testbed.record, max(map(len, [*summary.nodes, "node"]))
    yield f"\n{'node':<{width}}  state       voltage   current    share    ticks  missed  CPU/tick"
    for index, (name, node) in enumerate(summary.nodes.items()):
        yield (
            f"{name:<{width}}  {node.state:<9} {record.voltage[-1, index]:7.2f} V "
            f"{record.current[-1, index]:7.2f} A {record.share[-1, index]:8.2%} {node.ticks:8} "
            f"{node.missed:7} {1e3 * node.cpu_seconds / max(node.ticks, 1):6.2f} ms"
        )
    yield from (
        f"Bus {name} ends at {volts[-1]:.2f} V." for name, volts in record.bus_voltage.items()
    )
    for name, charge in record.charge.items():
        yield f"The battery of {name} goes from {charge[0]:.1%} to {charge[-1]:.1%}."
    band = run.scenario.expect.settling_band
    settling = record.settling_time(last_event_time(run.scenario), band)
    settled = f"{settling:.3g} s after the last event" if settling < float("inf") else "never"
    yield f"\nShares end {record.sharing_error[-1]:.3f} points apart; within {band:g}: {settled}."
    voltage_error = mean_voltage_error(record, run.testbed.design)
    yield (
        f"The mean voltage ends {voltage_error:.3%} from the designed "
        f"one; live buses stayed within {worst_voltage_error(record):.1%} of rated."
    )
    notes = sorted(run.testbed.surpluses + run.testbed.trips, key=lambda note: note.time)
    yield from (f"At {note.time:.2f} s {note.text}" for note in notes)
    for verdict in summary.expectations:
        yield f"{'ok    ' if verdict.passed else 'FAILED'} {verdict.name}: {verdict.detail}"


def _say(text: str) -> None:
    click.echo(text, err=True)


@contextlib.contextmanager
def _monitor(design: Design) -> Iterator[None]:
    """Serve the live page from a thread, since the run itself doesn't use asyncio."""
    from ..reporting.monitor import serve_monitor

    finished = threading.Event()

    async def serve() -> None:
        async with serve_monitor(design.grid, design) as url:
            _say(f"Live page: {url}")
            if sys.stderr.isatty():
                threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
            await asyncio.to_thread(finished.wait)

    thread = threading.Thread(target=asyncio.run, args=[serve()])
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
