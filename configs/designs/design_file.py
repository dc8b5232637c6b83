"""The design file: everything that a node needs, and the evidence for it."""

import hashlib
import json
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from ..errors import GridloopError, InputError
from ..hardware.wiring import DeviceTiming
from ..microgrid.devices import command_lags
from ..microgrid.grid import MAX_AGE_TICKS, Grid
from ..parsing.files import read_text, write_atomically
from ..parsing.schema import (
    Fraction,
    NonNegative,
    Positive,
    Table,
    convert,
    decode_valid,
    format_json,
    parse_json,
)
from .data_evidence import DataEvidence
from .notes import Notes, WeightRange

FORMAT = 1
MAX_DESIGN_BYTES = 32 << 20

Method = Literal["codesign", "paper", "modular", "lines", "droop", "dense"]
BASELINES = "lines", "droop", "dense"
"""The methods whose links are fixed, whatever the grid's [links] ask for."""

# Addresses and register maps may be edited in a finished design; they don't change the law.
_UNSEALED = {"seal", "device", "meter", "load_device", "broker", "profiles"}
# The standard library's encoder: its way of writing numbers doesn't change between versions.
_encode = json.JSONEncoder(sort_keys=True).encode

# Per tick. At twice this, a third of the random grids fail the check of the widest weight range.
_FASTEST_WEIGHT_RATE = 0.03


class Equilibrium(Table, frozen=True):
    share: float
    voltage: dict[str, float]
    command: dict[str, float]
    """These two are by generator."""
    bus_voltage: dict[str, float] | None = None
    """For each [[bus]], if the grid has any."""


class Witness(Table, frozen=True):
    """Why one generator is IF-OFP(ν, ρ), in the certificate's scaled states."""

    nu: float
    rho: float
    p: tuple[tuple[float, float], tuple[float, float]]
    """The paper's P. The storage function is xᵀP⁻¹x."""
    gain: tuple[float, float]
    """The local stage's part of the generator's own gain, in SI units."""
    multiplier: float
    """The generator's weight p in the global LMI."""


class Hierarchy(Table, frozen=True):
    """The solution of the local and the global LMIs, and the gain that they prove."""

    gamma: Positive
    generators: dict[str, Witness]


class Certificate(Table, frozen=True):
    """A bound on the design model's gain from state disturbances to states."""

    gamma: Positive
    """The hierarchy's bound, or a lower one from the whole grid's H∞ norm."""
    time: Literal["continuous", "discrete"]
    state_scale: tuple[Positive, ...]
    time_unit: Positive
    hierarchy: Hierarchy | None = None


class GeneratorCertificate(Table, frozen=True):
    """What a modular design's checks use of one generator. All of it follows from local data."""

    resistance: float
    """r: the least ohms between its trim and its bus, local gain included."""
    impedance: float
    """ρ at DC: r, and the least ohms that its own lines and load add."""
    aliasing: float
    """Γ at DC: siemens of ringing that a reading can hold."""
    sharing_gain: float
    """K: the sum of its links' weights a over its rated current squared, in ohms per tick."""
    consensus_gain: float
    """The sum of its links' weights b."""
    fastest_restoration: float
    """The highest `Sharing.restoration_rate` that its filter's damping and the delays allow."""


class Sharing(Table, frozen=True):
    """Gains of the sharing layer, per tick. The weights follow the order of `Design.links`."""

    share_weights: tuple[NonNegative, ...]
    """k_s·a_ij, in volt-amperes."""
    consensus_weights: tuple[NonNegative, ...]
    """k_b·b_ij."""
    voltage_gain: NonNegative
    """k_v."""
    momentum: NonNegative = 0.0
    """How much of the running mean of past steps is added to each step."""
    memory: Fraction = 0.0
    """The part of that mean which is kept from one tick to the next."""

    @property
    def restoration_rate(self) -> float:
        """The part of an error in the mean voltage that is removed in a tick."""
        return self.voltage_gain * (1 + self.momentum)

    @property
    def weight_rate(self) -> float:
        """The rate per tick of the filter through which a generator's weight acts."""
        return min(self.restoration_rate, _FASTEST_WEIGHT_RATE)


class AgeWitness(Table, frozen=True):
    """The free choices in the small-gain test of message age. Any values give a sound test."""

    reference_age: Annotated[int, Meta(ge=0, le=MAX_AGE_TICKS)]
    """Messages are compared with the mean of a fresh one and one this many ticks old."""
    receiver_scale: tuple[Positive, ...]
    sender_scale: tuple[Positive, ...]


class Identified(Table, frozen=True):
    """x⁺ = a·x + b·u every `step` seconds, fitted to records. It stands in for the circuit.

    x starts with V1, I1, V2, …, and may go on with states that can't be measured.
    """

    step: Positive
    a: tuple[tuple[float, ...], ...]
    b: tuple[tuple[float, ...], ...]


class Verification(Table, frozen=True):
    """What the checks found. None stands for a figure that the design has no claim to."""

    true_gain: float | None
    """The H∞ norm that `Certificate.gamma` bounds."""
    open_loop_gain: float | None
    local_margin: float | None
    global_margin: float | None
    spectral_radius: float | None
    """Of the sampled loop as deployed, at its worst command delay."""
    command_delay: float
    """The longest time from a measurement to its command that was checked, in seconds."""
    certified_age: float | None
    """Messages up to this many seconds old keep the loop stable."""
    settling_time: float | None
    """Seconds until the shares stay within 1 point after the worst test load step."""
    fine_settling_time: float | None
    """The same for 0.1 point."""
    voltage_settling_time: float | None
    """The same for a mean voltage within 0.1%."""
    sharing_loop_gain: float | None = None
    consensus_loop_gain: float | None = None
    """These two are of a modular design: the gains in its small-gain tests, each below 1."""


class Design(Table, frozen=True, dict=True):
    format: int
    grid: Grid
    equilibrium: Equilibrium
    gain: dict[str, dict[str, tuple[float, float]]]
    links: tuple[tuple[str, str], ...]
    sharing: Sharing
    certificate: Certificate | None = None
    """A modular design has `generator_certificates` in its place."""
    method: Method = "codesign"
    timing: dict[str, DeviceTiming] | None = None
    """The slow devices that it was verified for. Wiring is not sealed, so they are stated here."""
    generator_certificates: dict[str, GeneratorCertificate] | None = None
    age_witness: AgeWitness | None = None
    identified: Identified | None = None
    data: DataEvidence | None = None
    verification: Verification | None = None
    notes: tuple[str, ...] = ()
    """Remarks for the user, and findings that have no key. `stated` has them as values."""
    seal: str = ""
    """The fingerprint at the time of verification."""

    def __post_init__(self) -> None:
        names = set(self.grid.names)
        if set(self.equilibrium.voltage) != names or set(self.equilibrium.command) != names:
            raise ValueError("equilibrium: doesn't list the grid's generators. Design again.")
        if set(self.equilibrium.bus_voltage or ()) != {bus.name for bus in self.grid.buses}:
            raise ValueError("equilibrium: doesn't list the grid's buses. Design again.")
        used = {name for link in self.links for name in link}.union(self.gain, *self.gain.values())
        if unknown := used - names:
            raise ValueError(f"gain or links: no generator {min(unknown)!r}. Design again.")
        if unknown := set(self.timing or ()) - names:
            raise ValueError(f"timing: no generator {min(unknown)!r}. Design again.")
        if len({frozenset(link) for link in self.links if link[0] != link[1]}) != len(self.links):
            raise ValueError("links: one is repeated or joins a name to itself. Design again.")
        weights = self.sharing.share_weights, self.sharing.consensus_weights
        if any(len(each) != len(self.links) for each in weights):
            raise ValueError("sharing: needs one weight per link. Design again.")
        if misfit := self._misfit():
            raise ValueError(f"{misfit}: doesn't fit the grid's generators. Design again.")

    def _misfit(self) -> str | None:
        count, claim = len(self.grid.generators), self.certificate
        is_modular, each = self.method == "modular", self.generator_certificates
        if (claim is None) != is_modular or (is_modular and (self.data or self.identified)):
            return "certificate"
        if set(each or ()) != set(self.grid.names if is_modular and self.verification else ()):
            return "generator_certificates"
        hierarchy = claim and claim.hierarchy
        if claim and len(claim.state_scale) != 2 * count:
            return "certificate.state_scale"
        if hierarchy and set(hierarchy.generators) != set(self.grid.names):
            return "certificate.hierarchy"
        ages, model = self.age_witness, self.identified
        if ages and not len(ages.receiver_scale) == len(ages.sender_scale) == 3 * count:
            return "age_witness"
        if model and (
            len(model.a) < 2 * count
            or [*map(len, model.a + model.b)]
            != [len(model.a)] * len(model.a) + [count] * len(model.a)
        ):
            return "identified"
        return None

    @property
    def gain_certificate(self) -> Certificate:
        """The certificate of γ, which every design but a modular one has."""
        if self.certificate is None:
            raise GridloopError("a modular design states no γ for the whole grid.")
        return self.certificate

    @property
    def redundant(self) -> bool:
        """Whether it claims to stay connected and certified after any one link fails."""
        return self.grid.topology.redundant and self.method not in BASELINES

    @cached_property
    def stated(self) -> Notes:
        """What its notes say."""
        return Notes.read(self.notes)

    def stating(self, notes: Notes) -> "Design":
        """The same design with these notes in place of its own."""
        return msgspec.structs.replace(self, notes=notes.written())

    @property
    def weight_range(self) -> WeightRange | None:
        """The weights that it is verified for; None if it is for weights of 1 alone."""
        return self.stated.weight_range

    @property
    def remarks(self) -> tuple[str, ...]:
        """The notes, without those that state the range of weights and the single losses."""
        return *self.stated.remarks, *self.stated.findings_to_read

    @property
    def single_loss_note(self) -> str | None:
        """The sentence on the loss of each generator; None if that was not checked."""
        return next(iter(Notes(single_losses=self.stated.single_losses).written()), None)

    def neighbours(self, name: str) -> dict[str, int]:
        """Each neighbour of `name`, with the index of their link."""
        ends = ((index, *self.links[index]) for index in self._links_at.get(name, ()))
        return {other if one == name else one: index for index, one, other in ends}

    @cached_property
    def _links_at(self) -> dict[str, list[int]]:
        links: dict[str, list[int]] = {}
        for index, link in enumerate(self.links):
            for name in link:
                links.setdefault(name, []).append(index)
        return links

    def timing_of(self, name: str) -> DeviceTiming:
        """How slow the generator's devices may be for the verification to hold."""
        return (self.timing or {}).get(name, DeviceTiming())

    def allows_late_commands(self, name: str) -> bool:
        """Whether the generator was verified with commands a tick late, as function 23 sends them.

        `command_delay` tells whether any was, and a note tells which, unless all were.
        """
        figures = self.verification
        if figures is None or figures.command_delay < 1.5 * self.grid.control.period:
            return False
        places = self.stated.late_places
        return places is None or self.grid.place(name) + 1 in places

    def local_gain(self, name: str) -> tuple[float, float]:
        return self.gain.get(name, {}).get(name, (0.0, 0.0))

    def operating_point(self, name: str) -> tuple[float, float]:
        """The generator's voltage and current at the equilibrium."""
        generator, share = self.grid.generator(name), self.equilibrium.share
        if not self.grid.converter_of(generator).can_sink:
            share = max(share, 0.0)
        return self.equilibrium.voltage[name], share * generator.rated_current


def fingerprint(design: Design) -> str:
    """16 hex digits that change with the law, the grid, its limits or the evidence."""
    digest = hashlib.sha256()
    for piece in _essence_in_pieces(design, depth=3):
        digest.update(piece.encode())
    return digest.hexdigest()[:16]


def sealed(design: Design) -> Design:
    """Mark a design as verified. Only the verifier's caller may do so.

    The seal leaves out the wiring, so a note first states which devices had late commands.
    """
    names = design.grid.names
    late = frozenset(at for at, name in enumerate(names, 1) if command_lags(design.grid, name))
    some = late if 0 < len(late) < len(names) else None
    design = design.stating(design.stated._replace(late_places=some))
    return msgspec.structs.replace(design, seal=fingerprint(design))


def require_sealed(design: Design, source: str) -> None:
    """A node can't redo the verification, but it can refuse what was edited after it."""
    if design.seal != fingerprint(design):
        raise GridloopError(
            f"{source}: changed since it was verified, so its certificate doesn't apply. "
            "Make the change in the grid file and run `gridloop design` again."
        )


def parse_design(text: str | bytes, source: str) -> Design:
    if (design := decode_valid(text, Design)) and design.format == FORMAT:
        return design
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
    write_atomically(Path(path), format_json(design))


@cache
def _sealed_fields(kind: type[msgspec.Struct]) -> list[msgspec.structs.FieldInfo]:
    return [field for field in msgspec.structs.fields(kind) if field.name not in _UNSEALED]


def _sealed_values(table: msgspec.Struct) -> dict[str, Any]:
    """Without default values, so that a key added later leaves old seals valid."""
    return {
        field.encode_name: getattr(table, field.name)
        for field in _sealed_fields(type(table))
        if getattr(table, field.name) != field.default
    }


def _essence_in_pieces(value: Any, depth: int) -> Iterator[str]:
    """The essence as JSON with sorted keys, split so that no copy of a large design is made."""
    if isinstance(value, msgspec.Struct):
        value = _sealed_values(value)
    if depth and value and isinstance(value, dict):
        for index, key in enumerate(sorted(value)):
            yield f"{', ' if index else '{'}{_encode(key)}: "
            yield from _essence_in_pieces(value[key], depth - 1)
        yield "}"
    elif depth and value and isinstance(value, tuple | list):
        for index, item in enumerate(value):
            yield ", " if index else "["
            yield from _essence_in_pieces(item, depth - 1)
        yield "]"
    else:
        yield _encode(_essence(value))


def _essence(value: Any) -> Any:
    """What is sealed of a value, as plain data."""
    if isinstance(value, msgspec.Struct):
        value = _sealed_values(value)
    if isinstance(value, dict):
        return {key: _essence(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_essence(item) for item in value]
    return float(value) if isinstance(value, int | float) else value
