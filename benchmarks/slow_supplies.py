"""Current sharing on slow supplies, in real time: node processes, Mosquitto and an emulator.

python benchmarks/slow_supplies.py [CASE ...]

The supplies refresh every 0.6 s and lag by 0.2 s, and the period is 0.1 s. Shares are the
emulator's true currents over the ratings, and their spread is in percentage points. The case
"accuracy" instead probes seeded random supplies in virtual time.
"""

import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.bench import gridloop
from support.probe_trial import Trial
from support.slow_bench import DECLARED, SlowBench
from support.slow_supplies import COMMON_BUS, FEEDER, MESH, RATINGS, STAR, Layout, grid_text

WATCH = 10.0  # seconds for which the shares are followed after each load step


def load_steps(bench: SlowBench) -> None:
    """Add 30% of each supply's rating at its bus, and take it away again."""
    for index, rating in enumerate(RATINGS):
        for amps in (0.3 * rating, -0.3 * rating):
            bench.supplies.add_load(bench.supplies.layout.bus_of[index], amps)
            spreads = bench.follow(WATCH)
            settled = max((at for at, spread in spreads if spread > 1.5), default=0.0)
            later = max(spread for at, spread in spreads if at >= 5)
            print(
                f"  {amps:+.1f} A at psu{index + 1}: within 1.5 points after {settled:.1f} s; "
                f"at most {later:.2f} points from 5 s on"
            )


def cold_start(bench: SlowBench) -> None:
    """Start the nodes with the outputs off, and arm them together."""
    seconds = bench.start()
    print(f"  cold start: all running {seconds:.1f} s after the first output went on")
    time.sleep(WATCH)


def declared(folder: Path) -> None:
    with SlowBench(folder, DECLARED, on=False) as bench:
        bench.design()
        cold_start(bench)
        load_steps(bench)
        print(f"  status exits with {gridloop('status', bench.design_file).returncode}")


def measured(folder: Path, layout: Layout = MESH) -> None:
    with SlowBench(folder, layout=layout) as bench:
        began, copy = time.monotonic(), folder / "measured.toml"
        result = gridloop("probe", bench.grid_file, "--step", 0.5, "--save", copy)
        print(result.stdout[result.stdout.index("Recommended") :], end="")
        print(
            f"  the probe took {time.monotonic() - began:.0f} s, and exits with {result.returncode}"
        )
        bench.design(copy)
        bench.start()
        time.sleep(WATCH)
        load_steps(bench)
        print(f"  status exits with {gridloop('status', bench.design_file).returncode}")


def common_bus(folder: Path) -> None:
    measured(folder, COMMON_BUS)


def soft_common_bus(folder: Path) -> None:
    """Five times the output resistance, so that a count of a set-point moves a fifth as much."""
    measured(folder, COMMON_BUS._replace(resistances=(0.25, 0.25, 0.25)))


def undeclared(folder: Path) -> None:
    with SlowBench(folder, on=False) as bench:
        # With the default of 0.5 s the design has just enough margin to ride these supplies out.
        text = bench.grid_file.read_text().replace("[control]", "[control]\nmax_age = 0.2")
        bench.grid_file.write_text(text)
        bench.design()
        bench.start()
        spreads = bench.follow(60)
        calm = max((at for at, spread in spreads if spread >= 3), default=0.0)
        print(
            f"  at worst {max(spread for _, spread in spreads):.0f} points; under 3 points after "
            f"{calm:.1f} s; at most {max(s for at, s in spreads if at >= 40):.2f} from 40 to 60 s"
        )
        status = gridloop("status", bench.design_file)
        print(f"{status.stdout}{status.stderr}  status exits with {status.returncode}")


def accuracy(_folder: Path) -> None:
    """Compare the times that the probe would save with the true ones, on 30 benches a layout."""
    layouts = {"mesh": MESH, "star": STAR, "feeder": FEEDER, "common bus": COMMON_BUS}
    for label, layout in layouts.items():
        ratios, problems = {"refresh": [], "response_time": []}, 0
        for seed in range(30):
            draw = random.Random(seed)
            refresh, lag = draw.uniform(0.1, 1), draw.uniform(0.1, 1)
            truth = {"noise": 0.005 * (seed % 2), "seed": seed, "layout": layout}
            trial = Trial(0.01, grid_text(1, 1, layout=layout), refresh=refresh, lag=lag, **truth)
            found = trial.run(0.5, trial.grid.names)
            problems += len(found.problems)
            for times in found.times().values():
                for key, seconds in times.items():
                    ratios[key].append(seconds / (refresh if key == "refresh" else lag))
        print(f"  {label}: {problems} problems reported")
        for key, each in ratios.items():
            print(
                f"    {key} of {len(each)} supplies, saved over true: {min(each):.2f} to "
                f"{max(each):.2f}, median {statistics.median(each):.2f}"
            )


if __name__ == "__main__":
    every = declared, measured, common_bus, soft_common_bus, undeclared, accuracy
    cases = {case.__name__: case for case in every}
    if unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"no case named {min(unknown)}. Choose from: {', '.join(cases)}")
    for name in sys.argv[1:] or cases:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            cases[name](Path(scratch))
