"""Time, memory and file size of modular designs of growing size, through the commands.

Each command runs in a process of its own, so the times include about a second of imports.
Usage: python benchmarks/modular_scale.py [GENERATORS ...].
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.random_grids import large_grid


def cost(*arguments: object) -> str:
    """The CPU seconds and peak megabytes of one command, in words."""
    command = [sys.executable, "-m", "gridloop", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"gridloop {arguments[0]} failed")
    return f"{usage.ru_utime + usage.ru_stime:5.1f} s {usage.ru_maxrss / 1024:4.0f} MB"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        grid, design, extended = (Path(folder, name) for name in ("g.toml", "d.json", "e.json"))
        for count in map(int, sys.argv[1:] or (250, 500, 1000, 2000)):
            grid.write_text(large_grid(count))
            made = cost("design", grid, "--method", "modular", "-o", design)
            checked = cost("verify", design)
            grid.write_text(large_grid(count + 1))
            added = cost("design", grid, "--extend", design, "-o", extended)
            size = design.stat().st_size / 1e6
            print(f"{count:5}: design {made}, verify {checked}, extend {added}, file {size:.2f} MB")
