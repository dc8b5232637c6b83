"""Which of a scenario's events a bench can perform, and on which electronic load."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from msgspec.structs import replace

from ...configs.errors import InputError
from ...configs.experiments.plant_effects import LoadProfile, LoadStep, PlantEffects, Plug, Unplug
from ...configs.experiments.scenario import (
    BrokerOutage,
    MessageFault,
    NodeCrash,
    OperatorOrder,
    Partition,
    ScenarioEvent,
    SetOrder,
)
from ...configs.microgrid.devices import load_connections
from ...configs.microgrid.grid import Grid

_ROUNDING = 1e-9
_NO_CONTACTOR = "no contactor is under gridloop's control. Give an 'order' to stop or arm instead"
_WHY_NOT = {
    Plug: _NO_CONTACTOR,
    Unplug: _NO_CONTACTOR,
    NodeCrash: "a live converter would lose its trips and its record. Try that in `gridloop sil`",
    BrokerOutage: "the stop and the record need the broker. Lose all messages with 'message_loss'",
}
_NO_CONSENT = (
    "live converters would stop sharing the load across the cut. Consent to that with "
    "--allow-crash, or in Python with BenchOptions(allow_crash=True)"
)
_NO_DEVICE = "gridloop controls no device that does this. Remove the event"


class BenchEvents:
    """Vets events before they are scheduled. Each refusal is an `InputError`."""

    def __init__(self, grid: Grid, own_broker: bool, allow_crash: bool = False) -> None:
        """`own_broker`: the run starts the broker, and so can have it lose and delay messages."""
        self.own_broker, self._allow_crash = own_broker, allow_crash
        self._has_relay = own_broker and len(grid.brokers) == 1
        self.old_nodes: list[str] = []
        """Those that cannot take a `set` order."""
        self._grid = grid
        self._bus_of, self._loads = grid.bus_index(), list(load_connections(grid))
        self._steps: dict[str, list[LoadStep]] = {name: [] for name in self._loads}

    def check(self, events: Iterable[ScenarioEvent]) -> None:
        """Refuse these events unless all can be performed, beside those accepted so far."""
        steps: dict[str, list[LoadStep]] = {}
        for event in events:
            if isinstance(event, LoadStep):
                name = self.load_for(event)
                steps.setdefault(name, list(self._steps[name])).append(event)
            elif isinstance(event, MessageFault):
                if not self._has_relay:
                    raise _refusal(event, "that takes a broker which the run has started itself")
                if isinstance(event, Partition) and not self._allow_crash:
                    raise _refusal(event, _NO_CONSENT)
            elif isinstance(event, SetOrder):
                if old := [name for name in event.changes(self._grid) if name in self.old_nodes]:
                    raise _refusal(event, f"node {old[0]} is too old for that order. Upgrade it")
            elif not isinstance(event, OperatorOrder):
                raise _refusal(event, _WHY_NOT.get(type(event), _NO_DEVICE))
        for each in steps.values():
            _require_drawing(each)

    def accept(self, events: Iterable[LoadStep]) -> tuple[LoadStep, ...]:
        """Count in steps that have passed `check`. Each comes back with its load as its `bus`."""
        placed = tuple(replace(event, dg=None, bus=self.load_for(event)) for event in events)
        for step in placed:
            self._steps[step.place].append(step)
        return placed

    def load_for(self, event: LoadStep) -> str:
        """The name under which the load stands that is at the event's place, or on its bus."""
        bus = self._bus_of.get(event.place)
        found = [name for name in self._loads if self._bus_of[name] == bus]
        if not found:
            raise _refusal(event, f"{event.place!r} has no load_device. Give it one in the grid")
        return event.place if event.place in found else found[0]


def profile_steps(effects: PlantEffects) -> Iterator[LoadStep]:
    """The rows of the load profiles in a scenario's `[plant]`, as steps. PV is refused."""
    for own in (*effects.generators, *effects.buses):
        if own.pv_profile:
            raise InputError(
                f"this bench cannot follow the pv_profile of {own.name!r}: gridloop controls no "
                "PV emulator. Remove the profile."
            )
        if isinstance(profile := own.load_profile, LoadProfile):
            nothing = (0.0,) * len(profile.time)
            levels = zip(profile.current or nothing, profile.power or nothing, strict=True)
            for at, (old, new) in zip(profile.time, pairwise([(0.0, 0.0), *levels]), strict=True):
                yield LoadStep(at, None, new[0] - old[0], new[1] - old[1], own.name)


def _require_drawing(steps: list[LoadStep]) -> None:
    steps = sorted(steps, key=lambda step: step.at)
    amps = watts = 0.0
    for step, following in zip(steps, [*steps[1:], None], strict=True):
        amps, watts = amps + step.add_current, watts + step.add_power
        if min(amps, watts) < -_ROUNDING and not (following and following.at == step.at):
            raise _refusal(step, "an electronic load can only take back what earlier events added")


def _refusal(event: ScenarioEvent, why: str) -> InputError:
    return InputError(
        f"this bench cannot perform the {event.__struct_config__.tag!r} event at {event.at:g} s "
        f"({event.describe()}): {why}."
    )
