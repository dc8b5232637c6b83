"""What the design, the nodes and the simulated plant know about each kind of converter."""

from dataclasses import dataclass
from typing import Protocol

from ..parsing.schema import Table
from .components import Filter, Supply


class ConverterModel(Protocol):
    """A converter as its bus sees it. `Grid.converter_of` picks a generator's model."""

    @property
    def circuit(self) -> Filter | None:
        """Its linear model: the RLC circuit between the command and the bus. None if unknown."""
        ...

    @property
    def resistance(self) -> float:
        """The ohms between the command and the bus, without the local gain; 0 if unknown."""
        return circuit.resistance if (circuit := self.circuit) else 0.0

    @property
    def can_sink(self) -> bool:
        return True

    @property
    def current_limit(self) -> float | None:
        """The amperes to which it limits its own current, if it does."""
        return None

    @property
    def refuses_gain(self) -> str | None:
        """Why it can't run the local gain itself, in words that follow its name."""
        return None

    def keys_for(self, circuit: Filter) -> dict[str, Table]:
        """The generator's keys that describe such a converter with this linear model."""
        ...


@dataclass(frozen=True)
class FilterConverter(ConverterModel):
    """A bridge that puts its command behind a filter, and passes current either way."""

    filter: Filter | None
    """A design from records needs none."""

    @property
    def circuit(self) -> Filter | None:
        return self.filter

    def keys_for(self, circuit: Filter) -> dict[str, Table]:
        return {"filter": circuit}


@dataclass(frozen=True)
class BenchSupply(ConverterModel):
    """A source that regulates its own voltage. The regulator's lag acts as an inductance."""

    supply: Supply

    @property
    def circuit(self) -> Filter:
        ohms = self.supply.resistance
        return Filter(ohms, ohms * self.supply.time_constant, self.supply.capacitance)

    @property
    def can_sink(self) -> bool:
        return False

    @property
    def current_limit(self) -> float:
        return self.supply.current_limit

    @property
    def refuses_gain(self) -> str:
        return "is a bench supply, which takes no gain"

    def keys_for(self, circuit: Filter) -> dict[str, Table]:
        lag = circuit.inductance / circuit.resistance
        return {"supply": Supply(circuit.resistance, lag, circuit.capacitance, self.current_limit)}
