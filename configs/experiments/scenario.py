"""The scenario file: what happens during a simulated run, and what is expected of it."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from ..designs.design_file import Design
from ..designs.set_points import SetPoints, changes_by_node, check_set_points
from ..errors import InputError
from ..microgrid.grid import Grid
from ..parsing.schema import Fraction, NonNegative, Positive, Table, listed, load_toml
from ..parsing.units import FRACTION, SECONDS, VOLTS
from ..shipped import locate
from .plant_effects import (
    Event,
    PlantEffects,
    PlantEvent,
    Plug,
    Unplug,
    check_event,
    check_plant,
    read_load_profiles,
)
from .run_folder import plant_columns

MAX_EVENTS = 10_000
MAX_RECORDED_VALUES = 50_000_000

Seed = Annotated[int, Meta(ge=0, lt=1 << 32)]


class _OnLinks(Event, frozen=True, kw_only=True):
    """Acts on the outputs from `sender` to `receiver`. One that is left out stands for all."""

    sender: str | None = None
    receiver: str | None = None

    def __post_init__(self) -> None:
        if self.sender is not None and self.sender == self.receiver:
            raise ValueError(
                f"{self.sender!r} is both 'sender' and 'receiver'. Name two generators, or leave "
                "one of the keys out."
            )

    def affects(self, sender: str, receiver: str) -> bool:
        """Whether it acts on what the one node sends to the other."""
        return self.sender in (None, sender) and self.receiver in (None, receiver)

    def _messages(self) -> str:
        ends = {"from": self.sender, "to": self.receiver}
        return "messages" + "".join(f" {word} {name}" for word, name in ends.items() if name)


class MessageLoss(_OnLinks, frozen=True, tag="message_loss"):
    probability: Fraction
    duration: Annotated[Positive, SECONDS]

    def describe(self) -> str:
        return f"{100 * self.probability:g}% of {self._messages()} are lost for {self.duration:g} s"


class MessageDelay(_OnLinks, frozen=True, tag="message_delay"):
    delay: Annotated[float, Meta(gt=0, le=60), SECONDS]
    duration: Annotated[Positive, SECONDS]

    def describe(self) -> str:
        return f"{self._messages()} take {self.delay:g} s longer for {self.duration:g} s"


class Partition(Event, frozen=True, tag="partition"):
    """The nodes of each group hear only each other. Those in no group form one more."""

    groups: tuple[tuple[str, ...], ...]
    duration: Annotated[Positive, SECONDS]

    def __post_init__(self) -> None:
        if not self.groups or not all(self.groups):
            raise ValueError("'groups' is empty, or one of its lists is. Name generators in each.")
        for name, count in Counter(self.names).items():
            if count > 1:
                raise ValueError(f"'groups' names {name!r} {count} times. Keep it in one group.")

    @property
    def names(self) -> list[str]:
        """The generators that the groups name."""
        return [name for group in self.groups for name in group]

    def affects(self, sender: str, receiver: str) -> bool:
        """Whether it parts these two nodes."""
        return any((sender in group) != (receiver in group) for group in self.groups)

    def describe(self) -> str:
        groups = " and ".join(f"({listed(group)})" for group in self.groups)
        return f"a partition cuts off {groups} for {self.duration:g} s"


MessageFault = MessageLoss | MessageDelay | Partition


class BrokerOutage(Event, frozen=True, tag="broker_outage"):
    duration: Annotated[Positive, SECONDS]

    def describe(self) -> str:
        return f"the broker is down for {self.duration:g} s"


class NodeCrash(Event, frozen=True, tag="node_crash"):
    dg: str
    restart_after: Annotated[NonNegative, SECONDS] | None = None

    def describe(self) -> str:
        return f"node {self.dg} is killed"


class OperatorOrder(Event, frozen=True, tag="order"):
    dg: str
    action: Literal["stop", "reset", "arm"]

    def describe(self) -> str:
        return f"the operator orders {self.dg} to {self.action}"


class Join(Event, frozen=True, tag="join"):
    """Until then the generator's converter is off, and the design lacks it."""

    dg: str

    def describe(self) -> str:
        return f"{self.dg} joins: the extended design is applied, and its node is armed"


class SetOrder(Event, frozen=True, tag="set"):
    """`gridloop set`: a new mean voltage, a new weight for the generator `dg`, or both."""

    voltage: Annotated[Positive, VOLTS] | None = None
    dg: str | None = None
    weight: Positive | None = None

    def __post_init__(self) -> None:
        if (self.dg is None) != (self.weight is None) or not (self.voltage or self.weight):
            raise ValueError("a 'set' event takes 'voltage', or 'dg' and 'weight'. Give those.")

    def describe(self) -> str:
        voltage = [f"the mean voltage to {self.voltage:g} V"] if self.voltage else []
        weight = [f"the weight of {self.dg} to {self.weight:g}"] if self.weight else []
        return "the operator sets " + " and ".join(voltage + weight)

    def check(self, design: Design, law_restores: bool) -> None:
        """Refuse what the nodes would. `law_restores`: their law defines `restore_to`."""
        try:
            if self.voltage and not law_restores:
                raise InputError("the control law cannot change the voltage. Give it `restore_to`")
            for name, change in self.changes(design.grid).items():
                check_set_points(design, name, change)
        except InputError as error:
            raise InputError(
                f"the 'set' event at {self.at:g} s: {str(error).rstrip('.')}."
            ) from None

    def changes(self, grid: Grid) -> dict[str, SetPoints]:
        """What changes at each node that the order is for."""
        weights = {self.dg: self.weight} if self.dg and self.weight else {}
        return changes_by_node(grid, self.voltage, weights)


ScenarioEvent = (
    PlantEvent | MessageFault | BrokerOutage | NodeCrash | OperatorOrder | SetOrder | Join
)


class Expectations(Table, frozen=True):
    voltage_band: Annotated[Positive, FRACTION] | None = None
    """Largest relative deviation from the rated voltage at a bus with a live converter."""
    mean_voltage_error: Annotated[Positive, FRACTION] | None = None
    """Largest relative deviation of the mean voltage from the designed one, at the end."""
    sharing_error: Positive | None = None
    """Largest spread of the shares at the end, in percentage points."""
    settling_time: Annotated[NonNegative, SECONDS] | None = None
    """From the last event until the spread stays within `settling_band` points."""
    settling_band: Positive = 1.0
    no_trip: bool = False
    missed_ticks: Annotated[int, Meta(ge=0)] | None = None
    """The most that any one node may miss."""


class Scenario(Table, frozen=True):
    duration: Annotated[Positive, SECONDS]
    events: Annotated[tuple[ScenarioEvent, ...], Meta(max_length=MAX_EVENTS)] = field(
        name="event", default=()
    )
    seed: Seed = 0
    plant: PlantEffects = PlantEffects()
    expect: Expectations = Expectations()

    def __post_init__(self) -> None:
        for number, event in enumerate(self.events, 1):
            if event.at > self.duration:
                raise ValueError(
                    f"event #{number}: at {event.at:g} s, after the run's {self.duration:g} s. "
                    "Move the event, or raise the duration."
                )
        joins = {event.dg: event for event in self.events if isinstance(event, Join)}
        for number, event in enumerate(self.events, 1):
            if not isinstance(event, Join | NodeCrash | OperatorOrder | SetOrder | Plug | Unplug):
                continue
            join = joins.get(event.dg or "", event)
            if join is not event and (event.at <= join.at or isinstance(event, Join)):
                raise ValueError(
                    f"event #{number}: {event.dg} only joins at {join.at:g} s, and only once. "
                    "Move the event after that, or remove it."
                )

    @property
    def joining(self) -> tuple[str, ...]:
        """The generators that join during the run, in the order of time."""
        joins = [event for event in self.events if isinstance(event, Join)]
        return tuple(event.dg for event in sorted(joins, key=lambda event: event.at))


def check_scenario_event(grid: Grid, event: ScenarioEvent) -> None:
    """Refuse an event of any kind that does not fit the grid."""
    names: list[str | None] = []
    match event:
        case MessageLoss() | MessageDelay():
            names += event.sender, event.receiver
        case Partition():
            names += event.names
            if set(event.groups[0]) == set(grid.names):
                raise InputError(
                    "a group holds every generator, so the partition parts none. Leave out those "
                    "on the other side."
                )
        case NodeCrash() | OperatorOrder() | SetOrder() | Join():
            names.append(event.dg)
        case BrokerOutage():
            pass
        case _:
            check_event(grid, event)
    for name in names:
        if name is not None:
            grid.generator(name)


def load_scenario(reference: str | Path, grid: Grid) -> Scenario:
    """Read a scenario file, or the shipped scenario of that name, and check it against `grid`."""
    path = locate(reference, "scenarios")
    scenario = load_toml(path, Scenario)
    scenario = replace(scenario, plant=read_load_profiles(scenario.plant, path.parent))
    check_plant(grid, scenario.plant, scenario.events, str(path))
    for number, event in enumerate(scenario.events, 1):
        try:
            check_scenario_event(grid, event)
        except InputError as error:
            raise InputError(f"{path}: event #{number}: {error}") from None
    row_time = (scenario.plant.record_interval or grid.control.period) / len(plant_columns(grid))
    if scenario.duration > MAX_RECORDED_VALUES * row_time:
        raise InputError(
            f"{path}: duration: the record would pass {MAX_RECORDED_VALUES:,} values. On this "
            f"grid a run may last {MAX_RECORDED_VALUES * row_time:.0f} s."
        )
    return scenario
