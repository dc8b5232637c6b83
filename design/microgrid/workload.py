"""How long each stage of a design should take, so that a user can be told the time left.

Work is in seconds of the machine on which these rules were fitted. Only its proportions matter:
whoever shows it learns the pace of the present machine from the stages that are done.
`python benchmarks/design_estimate.py` measures how good the result is.
"""

from pathlib import Path
from typing import Literal, NamedTuple, get_args

from ...configs.microgrid.grid import Grid
from .checks.message_age import reference_age
from .model.devices import declared_timing
from .model.sampled_plant import LARGE
from .model.variants import variants_of
from .progress import Stage
from .threads import cores_for

Step = Literal["local_gain", "certificate", "links", "tuning", "verification"]


class Workload(NamedTuple):
    """The work of each step of the default design, in their order."""

    local_gain: float
    certificate: float
    links: float
    tuning: float
    """Of one number of links."""
    verification: float
    further_tunings: float
    """How many other numbers of links are usually tuned after the first."""

    @property
    def whole(self) -> float:
        """The work of the whole design."""
        first = self.stage("local_gain", "")
        return first.work + first.after

    @classmethod
    def of(cls, grid: Grid) -> "Workload":
        """From the grid's size, and from how many plants and failures its checks go through."""
        count = len(grid.generators)
        size = count / 100
        lags = any(each.response_time for each in (declared_timing(grid) or {}).values())
        samples = len(variants_of(grid, lags=lags))
        states = count * (6 + 2 * lags + 2 * reference_age(grid))
        exact_norm = 0.005 + 3.6 * (states / 1000) ** 2.5
        norms = (2.5 if count > LARGE else 3) + samples - 1 + 2 * count * grid.topology.redundant
        if count > LARGE:
            trials, loops, further = 1.5 + 10 * size**2.5, 0.1 + size + 6 * size**2.5, 0.0
        else:  # more gains and link counts are tried, and every loss is checked
            trials, loops = 0.6 + 5 * size + 8 * size**2, 0.1 + 2 * size + 190 * size**3
            further = count / 12
        checks = norms * exact_norm + loops * (0.85 + 0.15 * samples)
        return cls(
            local_gain=0.6 * size + (grid.control.local_loop == "node") * 2 * size**2 * samples,
            certificate=0.2 + 0.5 * size + 1.7 * size**2,
            links=0.05 + size + 2.2 * size**2.5,
            tuning=trials * (1 + 0.02 * samples),
            verification=checks * (0.3 + 0.7 / cores_for(count)),
            further_tunings=further,
        )

    def stage(self, step: Step, text: str, more_tunings: float = 0) -> Stage:
        """The stage that does this step. A tuning is told how many more are expected after it."""
        steps = get_args(Step)
        later = steps[steps.index(step) + 1 :]
        tunings = self.further_tunings if "tuning" in later else more_tunings
        after = sum(getattr(self, each) for each in later) + tunings * self.tuning
        return Stage(text, getattr(self, step), after)


def modular_work(grid: Grid) -> tuple[float, float]:
    """The work of a modular design's certificates, and that of its verification."""
    count = len(grid.generators)
    losses = 1 + 8 * (count / LARGE) ** 2 if count <= LARGE else 0
    return 0.3 + 1.2e-3 * count, 0.5 + 4.5e-3 * count + losses


def reading_work(record: Path) -> float:
    """The work of reading this CSV file; none if it can't be read, which the reader will report."""
    try:
        return 1.1e-7 * record.stat().st_size
    except OSError:
        return 0.0
