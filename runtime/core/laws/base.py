"""What any control law is: values in, a wish for a command out. No I/O and no clock."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Flag, auto
from pathlib import Path
from typing import Any, ClassVar, Self, cast

from ....configs.designs.design_file import Design
from ....configs.designs.law_parameters import LawParameters, load_law_parameters
from ....configs.errors import GridloopError
from ....protocol.messages import Output
from ..values import Links


class Ability(Flag):
    """What a node may ask of a law beyond its command."""

    TAKE_OVER = auto()
    """`shift` moves its command, so it can go on from a live converter."""
    BACK_OFF = auto()
    """`scale_sharing` lowers its gains."""
    SET_VOLTAGE = auto()
    """`restore_to` moves its voltage."""
    RELINK = auto()
    """`relink` gives it other neighbours."""
    LIMIT_VOLTAGE = auto()
    """It keeps its bus within the voltage limits, by the designed law's `limit`."""
    EXTEND = auto()
    """Its command and its consensus value are all that must outlast an extension of the design."""


_METHODS = {
    Ability.TAKE_OVER: "shift",
    Ability.BACK_OFF: "scale_sharing",
    Ability.SET_VOLTAGE: "restore_to",
    Ability.RELINK: "relink",
}


class ControlLaw(ABC):
    """Base of a node's law. The node keeps its drivers, limits and trips around it."""

    abilities: ClassVar[Ability] = Ability(0)
    """What it can do. A class that doesn't say is judged by the methods that it defines."""
    consensus: float = 0.0
    """Published each tick as `Output.consensus`."""
    vector: Sequence[float] = ()
    """Up to eight more numbers, published each tick while sharing as `Output.vector`."""
    parameters: Mapping[str, Any] = {}
    """On the class, each parameter's default. On an instance, the values for its generator."""
    parameter_file: LawParameters | None = None

    def __init__(self, design: Design, name: str) -> None:
        self.design = design
        self.name = name
        if self.parameter_file:
            self.parameters = {**self.parameters, **self.parameter_file.of(name, design.grid.names)}

    @classmethod
    def with_parameters(cls, path: str | Path) -> type[Self]:
        """This law with the values in that TOML file in place of its defaults."""
        plain = cls.__bases__[0] if vars(cls).get("parameter_file") else cls
        loaded = load_law_parameters(Path(path), cls.parameters)
        members = {"parameter_file": loaded, "__module__": cls.__module__}
        return cast("type[Self]", type(cls.__name__, (plain,), members))

    @abstractmethod
    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        """This tick's command in volts, from the neighbours that are fresh and sharing.

        With `local_loop = "converter"` the converter adds the local feedback to it.
        """

    def shift(self, volts: float) -> None:  # noqa: B027
        """Move the law's state so that its command moves by `volts`, as in a take-over."""

    def clipped(self, volts: float) -> None:
        """Anti-windup: a limit moved this tick's command by `volts`."""
        self.shift(volts)

    def follow(self, own: Output, neighbours: Mapping[str, Output]) -> None:  # noqa: B027
        """Track the neighbours while outside the consensus, so that joining it is smooth."""

    def scale_sharing(self, gain: float) -> None:  # noqa: B027
        """Share and restore the voltage with `gain` (below 1) times the designed gains.

        The node calls this to end an oscillation. With a law that doesn't define it, the node
        can only hold, and then trip.
        """

    def restore_to(self, volts: float) -> None:  # noqa: B027
        """Measure this node's voltage error from `volts`, not from its designed voltage.

        The node ramps this after `gridloop set --voltage`, which it refuses with a law that
        doesn't define it.
        """

    def relink(self, links: Links, restore: bool) -> None:  # noqa: B027
        """Share over these links from now on, which lead round the nodes that are lost.

        Unless `restore`, the law must leave the mean voltage alone. A law that doesn't define this
        beside its `decide` hears only the neighbours that the design gives it.
        """


def abilities_of(law: object) -> Ability:
    """What a law's class declares. Failing that, what it inherits, and what its methods show."""
    abilities = Ability(0)
    for base in reversed(getattr(law, "__mro__", ())):
        members, declared = vars(base), vars(base).get("abilities")
        # What the class above could do may not hold with new states, or a new use of the links.
        abilities &= ~Ability.EXTEND
        if "decide" in members or "follow" in members:
            abilities &= ~Ability.RELINK
        for ability, method in _METHODS.items():
            defined = getattr(base, method, None) not in (None, getattr(ControlLaw, method))
            if isinstance(declared, Ability) and ability in declared and not defined:
                raise GridloopError(
                    f"the control law {base.__name__} declares Ability.{ability.name}, but has no "
                    f"method `{method}`. Define it, or take the ability out."
                )
            if method in members:
                abilities = abilities | ability if defined else abilities & ~ability
        if isinstance(declared, Ability):
            abilities = declared
    return abilities
