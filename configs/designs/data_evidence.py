"""What a design from recorded data rests on, kept in its design file for `gridloop verify`."""

from typing import Annotated

from msgspec import Meta

from ..parsing.schema import Positive, Table

Rows = tuple[tuple[float, ...], ...]


class Noise(Table, frozen=True):
    """The root mean square of what no linear model explains, from one row to the next."""

    volts: Positive
    amps: Positive


class GeneratorEvidence(Table, frozen=True):
    """One generator's consistent models, and its part of the solution of Props. 7 and 8.

    In SI units, (V, I)⁺ = (fit + left·Δ·right)·(V, I, command, line current) with ‖Δ‖ ≤ 1.
    """

    fit: Rows
    left: Rows
    right: Rows
    gain: tuple[float, float]
    """The local stage's part of the generator's own gain."""
    nu: float
    rho: float
    p: Rows
    weight: float
    local_multiplier: float
    global_multiplier: float


class GridEvidence(Table, frozen=True):
    """The whole grid's consistent models: those rows of `Design.identified` that give V and I,
    plus left·Δ·right with ‖Δ‖ ≤ 1."""

    left: Rows
    right: Rows
    coverage: Annotated[float, Meta(gt=0, le=1)]
    """The design is proved for ‖Δ‖ up to this."""


class DataEvidence(Table, frozen=True):
    step: Positive
    """Seconds between rows."""
    steps: int
    """How many steps from one row to the next were used, at least, for each generator."""
    noise: Noise | None = None
    """The user's bound on the disturbance."""
    safety: Positive | None = None
    """Without one, the bound is an estimate: this many times the fit's residual."""
    generators: dict[str, GeneratorEvidence] | None = None
    whole_grid: GridEvidence | None = None

    def __post_init__(self) -> None:
        if bool(self.noise) == bool(self.safety) or bool(self.generators) == bool(self.whole_grid):
            raise ValueError(
                "needs one of noise and safety, and one of generators and whole_grid. Design again."
            )
