"""The electrical parts that a grid file describes, in SI units."""

from typing import Annotated

from ..hardware.wiring import Endpoint
from ..parsing.schema import Fraction, NonNegative, Positive, Table, require_name
from ..parsing.units import AMPERE_HOURS, AMPERES, FARADS, HENRIES, OHMS, SECONDS, WATTS


class Filter(Table, frozen=True):
    """A converter's output stage: a series resistance and inductance, then a capacitor."""

    resistance: Annotated[Positive, OHMS]
    inductance: Annotated[Positive, HENRIES]
    capacitance: Annotated[Positive, FARADS]


class Supply(Table, frozen=True):
    """A bench supply: it regulates its own voltage, limits its current and cannot sink."""

    resistance: Annotated[Positive, OHMS]
    time_constant: Annotated[Positive, SECONDS]
    capacitance: Annotated[Positive, FARADS]
    current_limit: Annotated[Positive, AMPERES]


class Load(Table, frozen=True):
    """A constant resistance, current and power in parallel."""

    resistance: Annotated[Positive, OHMS] | None = None
    current: Annotated[NonNegative, AMPERES] = 0.0
    power: Annotated[NonNegative, WATTS] = 0.0


class Pv(Table, frozen=True):
    """Power that is fed in outside the sharing."""

    power: Annotated[NonNegative, WATTS] = 0.0


class Battery(Table, frozen=True):
    """The pack behind a converter. Its charge is counted in the converter's output current."""

    capacity: Annotated[Positive, AMPERE_HOURS]
    """Ampere-hours."""
    charge: Fraction | None = None
    """At the start, where no register gives it."""
    min_charge: Fraction = 0.1
    max_charge: Fraction = 0.95

    def __post_init__(self) -> None:
        if self.max_charge - self.min_charge < 0.1 - 1e-9:
            raise ValueError(
                f"max_charge ({self.max_charge:g}) must be at least 0.1 above min_charge "
                f"({self.min_charge:g}). Both are fractions of the capacity; widen them."
            )


class Bus(Table, frozen=True):
    """A node of the circuit. Generators on it add their own capacitors, loads and PV."""

    name: str
    capacitance: Annotated[NonNegative, FARADS] = 0.0
    load: Load = Load()
    pv: Pv = Pv()
    position: tuple[float, float] | None = None
    load_device: Endpoint | None = None
    """An electronic load, which on a bench draws what `load` events add."""

    def __post_init__(self) -> None:
        require_name(self.name)


class Line(Table, frozen=True):
    """A cable between two buses. A generator's name stands for its bus."""

    between: tuple[str, str]
    resistance: Annotated[Positive, OHMS]
    inductance: Annotated[NonNegative, HENRIES] = 0.0
