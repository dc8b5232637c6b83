"""The grid file: generators, lines, limits and control settings, in SI units."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, field

from .errors import InputError
from .profile import Profile, load_profile
from .schema import NonNegative, Positive, Table, load_toml, require_name, suggest
from .shipped import locate
from .wiring import Broker, Endpoint

MAX_GENERATORS = 247  # the unit ids that one Modbus bus can address
MAX_LINES = 2000
MAX_AGE_TICKS = 1000


class Filter(Table, frozen=True):
    resistance: Positive
    inductance: Positive
    capacitance: Positive


class Supply(Table, frozen=True):
    """A bench supply: it regulates its own voltage, limits its current and cannot sink."""

    resistance: Positive
    time_constant: Positive
    capacitance: Positive
    current_limit: Positive


class Load(Table, frozen=True):
    resistance: Positive | None = None
    current: NonNegative = 0.0
    power: NonNegative = 0.0


class LimitKeys(Table, frozen=True):
    """The limits as written in a file; `Grid.limits_of` fills in the rest."""

    export: NonNegative | None = None
    command_min: NonNegative | None = None
    command_max: Positive | None = None
    slew: Positive | None = None
    under_voltage: NonNegative | None = None
    over_voltage: Positive | None = None
    over_current: Positive | None = None
    trip_delay: NonNegative | None = None
    overload_time: NonNegative | None = None
    device_timeout: Positive | None = None


class Limits(NamedTuple):
    export: float
    """Largest current between the bus and its lines at the equilibrium, either way."""
    command_min: float
    command_max: float
    slew: float
    """Volts per second."""
    under_voltage: float
    over_voltage: float
    over_current: float
    trip_delay: float
    """How long a voltage fault or an implausible reading lasts before it trips."""
    overload_time: float
    """How long an over-current lasts before it trips; twice the limit waits only `trip_delay`."""
    device_timeout: float
    """How long the device may fail to answer before it counts as lost."""


class Generator(Table, frozen=True):
    name: str
    rated_current: Positive
    position: tuple[float, float] | None = None
    filter: Filter | None = None
    supply: Supply | None = None
    load: Load = Load()
    limits: LimitKeys = LimitKeys()
    device: Endpoint = Endpoint()
    meter: Endpoint | None = None
    """Measures in place of `device`, which then only takes commands."""
    broker: Broker | None = None
    """This node's broker, where it is not the grid's."""

    def __post_init__(self) -> None:
        require_name(self.name)
        if self.filter and self.supply:
            raise ValueError("a generator has a filter or is a supply. Remove one of the two.")
        if self.meter and self.meter.response_time is not None:
            raise ValueError("a meter takes no set-point. Move response_time to 'device'.")

    @property
    def circuit(self) -> Filter | None:
        """The output stage as an RLC circuit. A regulator's lag acts as an inductance."""
        if supply := self.supply:
            inductance = supply.resistance * supply.time_constant
            return Filter(supply.resistance, inductance, supply.capacitance)
        return self.filter


class Line(Table, frozen=True):
    between: tuple[str, str]
    resistance: Positive
    inductance: NonNegative = 0.0


class Rating(Table, frozen=True):
    voltage: Positive
    voltage_band: Annotated[float, Meta(ge=0, lt=1)] = 0.05
    share_weight: NonNegative = 0.0


class Control(Table, frozen=True):
    period: Annotated[float, Meta(ge=1e-6, le=60)] = 0.02
    max_age: Positive | None = None
    local_loop: Literal["node", "converter"] = "node"
    soft_start: Positive | None = None
    tolerance: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    """The fraction by which filters, loads and lines may differ from the file."""

    def __post_init__(self) -> None:
        if self.max_age and not self.period <= self.max_age <= MAX_AGE_TICKS * self.period:
            raise ValueError(
                f"max_age ({self.max_age:g} s) must be 1 to {MAX_AGE_TICKS} periods "
                f"({self.period:g} s each). Change one of them."
            )


class Topology(Table, frozen=True):
    """What the design may choose as communication links."""

    max_links: Annotated[int, Meta(ge=1)] | None = None
    redundant: bool = False
    """Stay connected and certified after any one link fails."""
    required: tuple[tuple[str, str], ...] = ()
    forbidden: tuple[tuple[str, str], ...] = ()


class Grid(Table, frozen=True):
    rating: Rating = field(name="grid")
    generators: Annotated[tuple[Generator, ...], Meta(min_length=2, max_length=MAX_GENERATORS)] = (
        field(name="dg")
    )
    lines: Annotated[tuple[Line, ...], Meta(max_length=MAX_LINES)] = field(name="line", default=())
    name: str = "grid"
    control: Control = Control()
    topology: Topology = field(name="links", default=Topology())
    limits: LimitKeys = LimitKeys()
    broker: Broker = Broker()
    profiles: dict[str, Profile] = field(name="profile", default_factory=dict)
    """Every profile that a device names, so that a design needs no other file."""

    def __post_init__(self) -> None:
        require_name(self.name)
        _require_distinct(self.names)
        for number, line in enumerate(self.lines, 1):
            _require_pair(line.between, self.names, f"line #{number}")
        for pair in self.topology.required + self.topology.forbidden:
            _require_pair(pair, self.names, "links")
        _require_connected(self)
        for generator in self.generators:
            _require_ordered(self.limits_of(generator), self.rating.voltage, generator.name)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(generator.name for generator in self.generators)

    @property
    def max_age(self) -> float:
        return self.control.max_age or 5 * self.control.period

    @property
    def soft_start(self) -> float:
        return self.control.soft_start or 25 * self.control.period

    @property
    def brokers(self) -> tuple[Broker, ...]:
        """The grid's broker, then any others that generators name."""
        own = (generator.broker for generator in self.generators if generator.broker)
        return tuple(dict.fromkeys((self.broker, *own)))

    def generator(self, name: str) -> Generator:
        for generator in self.generators:
            if generator.name == name:
                return generator
        raise InputError(
            f"the grid {self.name!r} has no generator {name!r}. {suggest(name, self.names)}"
        )

    def broker_of(self, name: str) -> Broker:
        return self.generator(name).broker or self.broker

    def limits_of(self, generator: Generator) -> Limits:
        """The generator's own limits, then the grid's, then the defaults."""
        voltage, period = self.rating.voltage, self.control.period
        limits = Limits(
            export=float("inf"),
            command_min=0.8 * voltage,
            command_max=1.2 * voltage,
            slew=0.1 * voltage / period,
            under_voltage=0.6 * voltage,
            over_voltage=1.25 * voltage,
            over_current=2.5 * generator.rated_current,
            trip_delay=2 * period,
            overload_time=1.0,
            device_timeout=max(1.0, 10 * period),
        )
        for keys in (self.limits, generator.limits):
            given = msgspec.structs.asdict(keys).items()
            limits = limits._replace(**{key: value for key, value in given if value is not None})
        return limits


def load_grid(reference: str | Path, *, needs_model: bool = True) -> Grid:
    """Read a grid file, or the shipped grid of that name, with the profiles that it names.

    With `needs_model=False` the filters may be left out, as in a design from recorded data.
    """
    from .devices import check_devices  # which imports this module

    path = locate(reference, "grids")
    grid = load_toml(path, Grid)
    profiles = dict(grid.profiles)
    for number, generator in enumerate(grid.generators, 1):
        place = f"{path}: dg #{number} ({generator.name!r})"
        if needs_model and generator.circuit is None:
            raise InputError(
                f"{place}: the key 'filter' is missing. Add it (or 'supply'), or design from "
                "recorded data with --data."
            )
        for endpoint in filter(None, (generator.device, generator.meter)):
            if endpoint.profile not in profiles:
                try:
                    profiles[endpoint.profile] = load_profile(endpoint.profile, path.parent)
                except InputError as error:
                    raise InputError(f"{place}, profile: {error}") from None
    grid = msgspec.structs.replace(grid, profiles=profiles)
    try:
        check_devices(grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return grid


def reachable(start: str, pairs: Iterable[tuple[str, str]]) -> set[str]:
    """The names joined to `start` through the pairs, itself included."""
    adjacent: dict[str, list[str]] = {}
    for one, other in pairs:
        adjacent.setdefault(one, []).append(other)
        adjacent.setdefault(other, []).append(one)
    found, frontier = {start}, [start]
    while frontier:
        new = set(adjacent.get(frontier.pop(), ())) - found
        found |= new
        frontier += new
    return found


def _require_distinct(names: tuple[str, ...]) -> None:
    # Names become file names, and some file systems ignore letter case.
    first: dict[str, int] = {}
    for number, name in enumerate(names, 1):
        if (earlier := first.setdefault(name.casefold(), number)) != number:
            raise ValueError(
                f"dg #{number}: duplicate name {name!r}, already used by dg #{earlier}. "
                "Give each generator its own name."
            )


def _require_pair(pair: tuple[str, str], names: tuple[str, ...], place: str) -> None:
    for name in pair:
        if name not in names:
            raise ValueError(f"{place}: there is no generator {name!r}. {suggest(name, names)}")
    if pair[0] == pair[1]:
        raise ValueError(f"{place}: joins {pair[0]!r} to itself. Name two different generators.")


def _require_connected(grid: Grid) -> None:
    joined = reachable(grid.names[0], (line.between for line in grid.lines))
    if apart := [name for name in grid.names if name not in joined]:
        raise ValueError(
            f"the grid is split: {', '.join(apart)} not connected to {grid.names[0]} by any "
            "line. Add a [[line]] between the parts, or describe each in its own file."
        )


def _require_ordered(limits: Limits, voltage: float, name: str) -> None:
    if limits.command_min >= limits.command_max:
        raise ValueError(
            f"limits of {name!r}: command_min ({limits.command_min:g} V) is not below "
            f"command_max ({limits.command_max:g} V). Both are in volts; widen them."
        )
    if not limits.under_voltage < voltage < limits.over_voltage:
        raise ValueError(
            f"limits of {name!r}: under_voltage ({limits.under_voltage:g} V) and over_voltage "
            f"({limits.over_voltage:g} V) must lie either side of the rated {voltage:g} V."
        )
