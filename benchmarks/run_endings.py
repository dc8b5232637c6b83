"""Ends `gridloop run` in each way, and times how long the emulated instruments stay on.

python benchmarks/run_endings.py [CASE ...]

Three SCPI supplies and a load. The run starts two nodes, and the third and the broker run already.
Each instrument takes one client at a time. Exits with 1 if anything but the expected stays on.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.bench import gridloop, until
from support.bench_runs import RunBench, descendants, have_ended

WATCH = 20.0


class Trial:
    """A run whose load is drawing, and the processes that belong to it."""

    def __init__(self, bench: RunBench, during_ramp: bool) -> None:
        for instrument in bench.emulator.instruments:
            instrument.one_client = True
        bench.start_broker()
        self.bench, self.other_node = bench, bench.start_node("psu3")
        self.run: subprocess.Popen = bench.start_run()
        if during_ramp:
            until(lambda: any(bench.switched_on[:3]), "the first output")
        else:
            bench.until_loaded(self.run)
        self.started = descendants(self.run.pid)
        (self.guardian,) = descendants(self.run.pid, "bench.guardian")

    def signal(self, number: int) -> None:
        os.killpg(self.run.pid, number)


CASES: dict[str, Callable[[Trial], object]] = {
    "ctrl_c": lambda trial: trial.signal(signal.SIGINT),
    "sigterm": lambda trial: trial.signal(signal.SIGTERM),
    "sighup": lambda trial: trial.signal(signal.SIGHUP),
    "kill": lambda trial: trial.signal(signal.SIGKILL),
    "kill_while_arming": lambda trial: trial.signal(signal.SIGKILL),
    "suspend": lambda trial: trial.signal(signal.SIGSTOP),
    "stop": lambda trial: gridloop("stop", trial.bench.design_file),
    "kill_guardian": lambda trial: trial.guardian.kill(),
    "kill_own_node": lambda trial: trial.guardian.children()[0].kill(),
    "kill_other_node": lambda trial: trial.other_node.kill(),
    "kill_broker": lambda trial: trial.bench.broker.stop(),
    "load_goes_off": lambda trial: setattr(trial.bench.emulator.load, "on", False),
    "kill_both": lambda trial: (trial.signal(signal.SIGKILL), trial.guardian.kill()),
}


def attempt(case: str, bench: RunBench) -> bool:
    """Print the case's line, and return whether it went as the manual says."""
    trial = Trial(bench, during_ramp=case == "kill_while_arming")
    began = time.monotonic()
    CASES[case](trial)
    expected = [False, False, False, case == "kill_both"]  # nobody is left for the load
    while bench.switched_on != expected and time.monotonic() < began + WATCH:
        time.sleep(0.01)
    last_on = time.monotonic()
    if case == "suspend":
        until(lambda: have_ended([trial.guardian]), "the guardian to end")
        trial.signal(signal.SIGCONT)
    status = trial.run.wait(60)
    until(lambda: have_ended(trial.started), "the run's processes to end")
    stop = bench.read("stop.json") if (bench.out / "stop.json").exists() else {"outcomes": {}}
    confirmed = sum(ok for ok, *_ in stop["outcomes"].values())
    report = "a report" if (bench.out / "report.html").exists() else "no report"
    failure = bench.read("summary.json")["failure"]
    print(
        f"{case:18} off after {last_on - began:4.1f} s, {sum(bench.switched_on)} left on, "
        f"{confirmed} read back, {report}, status {status}: {failure}",
        flush=True,
    )
    return bench.switched_on == expected


if __name__ == "__main__":
    passed = True
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder, RunBench(Path(folder)) as run_bench:
            passed &= attempt(name, run_bench)
    sys.exit(not passed)
