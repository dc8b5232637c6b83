"""The scenario file: what happens during a simulated run, and what is expected of it."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from ..designs.design_file import Design
from ..designs.set_points import SetPoints, changes_by_node, check_set_points
from ..errors import InputError
from ..microgrid.grid import Grid
from ..parsing.schema import Fraction, NonNegative, Positive, Table, load_toml
from ..parsing.units import FRACTION, SECONDS, VOLTS
from ..shipped import locate
from .plant_effects import (
    Event,
    PlantEffects,
    PlantEvent,
    Plug,
    Unplug,
    check_plant,
    read_load_profiles,
)
from .run_folder import plant_columns

MAX_EVENTS = 10_000
MAX_RECORDED_VALUES = 50_000_000

Seed = Annotated[int, Meta(ge=0, lt=1 << 32)]


class MessageLoss(Event, frozen=True, tag="message_loss"):
    probability: Fraction
    duration: Annotated[Positive, SECONDS]

    def describe(self) -> str:
        return f"{100 * self.probability:g}% of messages are lost for {self.duration:g} s"


class MessageDelay(Event, frozen=True, tag="message_delay"):
    delay: Annotated[float, Meta(gt=0, le=60), SECONDS]
    duration: Annotated[Positive, SECONDS]

    def describe(self) -> str:
        return f"messages take {self.delay:g} s longer for {self.duration:g} s"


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
    PlantEvent
    | MessageLoss
    | MessageDelay
    | BrokerOutage
    | NodeCrash
    | OperatorOrder
    | SetOrder
    | Join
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


def load_scenario(reference: str | Path, grid: Grid) -> Scenario:
    """Read a scenario file, or the shipped scenario of that name, and check it against `grid`."""
    path = locate(reference, "scenarios")
    scenario = load_toml(path, Scenario)
    scenario = replace(scenario, plant=read_load_profiles(scenario.plant, path.parent))
    check_plant(grid, scenario.plant, scenario.events, str(path))
    for number, event in enumerate(scenario.events, 1):
        if isinstance(event, NodeCrash | OperatorOrder | SetOrder | Join) and event.dg is not None:
            try:
                grid.generator(event.dg)
            except InputError as error:
                raise InputError(f"{path}: event #{number}: {error}") from None
    row_time = (scenario.plant.record_interval or grid.control.period) / len(plant_columns(grid))
    if scenario.duration > MAX_RECORDED_VALUES * row_time:
        raise InputError(
            f"{path}: duration: the record would pass {MAX_RECORDED_VALUES:,} values. On this "
            f"grid a run may last {MAX_RECORDED_VALUES * row_time:.0f} s."
        )
    return scenario
