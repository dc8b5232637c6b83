"""The design file: everything that a node needs, and the evidence for it."""

import hashlib
from pathlib import Path
from typing import Any, Literal

import msgspec

from .errors import GridloopError, InputError
from .files import read_text, write_atomically
from .grid import Grid
from .schema import Positive, Table, convert, parse_json

FORMAT = 1
MAX_DESIGN_BYTES = 32 << 20

# Addresses and register maps may be edited in a finished design; they don't change the law.
_UNSEALED = {"seal", "device", "meter", "broker", "profiles"}


class Equilibrium(Table, frozen=True):
    share: float
    voltage: dict[str, float]
    command: dict[str, float]


class Certificate(Table, frozen=True):
    gamma: Positive
    time: Literal["continuous", "discrete"]
    state_scale: tuple[Positive, ...]
    time_unit: Positive


class Sharing(Table, frozen=True):
    """Gains of the sharing layer, per tick. The weights follow the order of `Design.links`."""

    share_weights: tuple[float, ...]
    """k_s·a_ij, in volt-amperes."""
    consensus_weights: tuple[float, ...]
    """k_b·b_ij."""
    voltage_gain: float
    """k_v."""


class Design(Table, frozen=True):
    format: int
    grid: Grid
    equilibrium: Equilibrium
    gain: dict[str, dict[str, tuple[float, float]]]
    links: tuple[tuple[str, str], ...]
    sharing: Sharing
    certificate: Certificate
    seal: str = ""
    """The fingerprint at the time of verification."""

    def __post_init__(self) -> None:
        names = set(self.grid.names)
        if set(self.equilibrium.voltage) != names or set(self.equilibrium.command) != names:
            raise ValueError("equilibrium: doesn't list the grid's generators. Design again.")
        used = {name for link in self.links for name in link}.union(self.gain, *self.gain.values())
        if unknown := used - names:
            raise ValueError(f"gain or links: no generator {min(unknown)!r}. Design again.")
        weights = self.sharing.share_weights, self.sharing.consensus_weights
        if any(len(each) != len(self.links) for each in weights):
            raise ValueError("sharing: needs one weight per link. Design again.")

    def neighbours(self, name: str) -> dict[str, int]:
        """Each neighbour of `name`, with the index of their link."""
        return {
            other if one == name else one: index
            for index, (one, other) in enumerate(self.links)
            if name in (one, other)
        }

    def local_gain(self, name: str) -> tuple[float, float]:
        return self.gain.get(name, {}).get(name, (0.0, 0.0))

    def operating_point(self, name: str) -> tuple[float, float]:
        """The generator's voltage and current at the equilibrium."""
        current = self.equilibrium.share * self.grid.generator(name).rated_current
        return self.equilibrium.voltage[name], current


def fingerprint(design: Design) -> str:
    """16 hex digits that change with the law, the grid, its limits or the evidence."""
    return hashlib.sha256(msgspec.json.encode(_essence(design), order="sorted")).hexdigest()[:16]


def sealed(design: Design) -> Design:
    """Mark a design as verified. Only the verifier's caller may do so."""
    return msgspec.structs.replace(design, seal=fingerprint(design))


def require_sealed(design: Design, source: str) -> None:
    """A node can't redo the verification, but it can refuse what was edited after it."""
    if design.seal != fingerprint(design):
        raise GridloopError(
            f"{source}: changed since it was verified, so its certificate doesn't apply. "
            "Make the change in the grid file and run `gridloop design` again."
        )


def parse_design(text: str | bytes, source: str) -> Design:
    tree = parse_json(text, source)
    version = tree.get("format") if isinstance(tree, dict) else None
    if version is None:
        raise InputError(f"{source}: not a design file. Make one with `gridloop design`.")
    if version != FORMAT:
        raise InputError(
            f"{source}: design format {version!r:.20}, but this gridloop reads format {FORMAT}. "
            "Upgrade gridloop."
        )
    return convert(tree, Design, source)


def load_design(path: str | Path) -> Design:
    return parse_design(read_text(Path(path), MAX_DESIGN_BYTES), str(path))


def save_design(design: Design, path: str | Path) -> None:
    write_atomically(Path(path), msgspec.json.format(msgspec.json.encode(design)) + b"\n")


def _essence(value: Any) -> Any:
    """Plain data without default values, so that a key added later leaves old seals valid."""
    if isinstance(value, msgspec.Struct):
        return {
            field.encode_name: _essence(getattr(value, field.name))
            for field in msgspec.structs.fields(value)
            if field.name not in _UNSEALED and getattr(value, field.name) != field.default
        }
    if isinstance(value, dict):
        return {key: _essence(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_essence(item) for item in value]
    return float(value) if isinstance(value, int | float) else value
