"""What the testbed and the Modbus and SCPI servers need of a plant, whatever computes it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, runtime_checkable

from ..configs.experiments.plant_effects import PlantEffects, PlantEvent
from ..configs.hardware.signals import LocalLoop, Reading, Setting
from ..configs.microgrid.grid import Grid
from .plant import Plant


class PlantDevice(Protocol):
    """A load or a converter. A setter raises `ValueError` for a value that it would refuse."""

    def measure(self) -> Reading: ...
    def setting(self) -> Setting: ...
    def set_command(self, value: float, /) -> None: ...
    def set_enabled(self, enabled: bool, /) -> None: ...


@runtime_checkable
class PlantConverter(PlantDevice, Protocol):
    """A converter also runs a local loop, and switches off unless its watchdog is fed."""

    def set_local_loop(self, loop: LocalLoop, /) -> None: ...
    def set_watchdog(self, seconds: float, /) -> None: ...
    def feed_watchdog(self) -> None: ...


class PlantModel(Protocol):
    """A grid whose time moves only in `advance`. `Plant` says what each member does."""

    grid: Grid
    response_latency: float

    @property
    def converters(self) -> Sequence[PlantConverter]: ...
    @property
    def time(self) -> float: ...
    def advance(self, to_time: float, /) -> None: ...
    def begin(self, events: Iterable[PlantEvent], /) -> None: ...
    def schedule(self, events: Iterable[PlantEvent], /) -> None: ...
    def add_load(self, name: str, /) -> PlantDevice: ...


def open_plant(
    grid: Grid, effects: PlantEffects, seed: int = 0, **reports: Callable[..., Any]
) -> PlantModel:
    """The plant of every simulation. `reports` are `Plant`'s `on_row`, `on_pv` and `on_note`."""
    return Plant(grid, effects, seed=seed, **reports)
