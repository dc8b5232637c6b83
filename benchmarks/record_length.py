"""Time and memory of `gridloop design --data` on six-dg, against the length of the records.

Usage: python benchmarks/record_length.py [LARGEST_ROWS]. It writes 60 bytes a row and generator.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from gridloop.configs.microgrid.grid import load_grid

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.recordings import record, save

FORMS = {"fast captures": (1e-4, 2.0), "whole grid": (0.02, 0.5)}


def write_records(folder: Path, rows: int, step: float, amplitude: float) -> None:
    save(record(load_grid("six-dg"), step, rows, amplitude, noise=1e-3), folder)


def measure(rows: int, step: float, amplitude: float) -> tuple[float, float]:
    """The command's CPU seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, as a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_records, Path(folder), rows, step, amplitude).result()
        command = [sys.executable, "-m", "gridloop", "design", "six-dg", "--data", folder]
        child = subprocess.Popen(
            [*command, "-o", f"{folder}/design.json"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        messages = child.stderr.read() if child.stderr else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(messages)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def main(largest: int) -> None:
    print("form            rows per file  CPU s     MB  added µs and bytes per row and generator")
    for name, experiment in FORMS.items():
        last = None
        for rows in (max(largest // 1000, 1000), largest // 10, largest // 3, largest):
            seconds, megabytes = measure(rows, *experiment)
            growth = ""
            if last and (added := 6 * (rows - last[0]) / 1e6) > 0:
                growth = (
                    f"{(seconds - last[1]) / added:>9.1f} {(megabytes - last[2]) / added:>9.0f}"
                )
            print(f"{name:<15} {rows:>13,} {seconds:>6.1f} {megabytes:>6.0f} {growth}", flush=True)
            last = rows, seconds, megabytes


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
