"""What the design must know of a sharing law: its linear equations, for all nodes together."""

from typing import Protocol

from ....norm import Array


class LawModel(Protocol):
    """One tick of N nodes, in deviations from the equilibrium. Each column of an array is a case.

    The signals are the readings V1, I1, V2, I2, … and then what the law itself sends. The nodes
    turn them into terms, which move the law's state, and the state gives the trims. The paper's
    state feedback is the same for every law, so it is not in here.
    """

    state_count: int
    """0 if nothing is shared."""
    sent_count: int
    term_scales: Array
    """For each term, its rough size beside the others, from which the age test's search starts."""
    neutral: Array
    """The direction in which the state can drift without any command seeing it."""

    def terms(self, own: Array, heard: Array) -> Array:
        """From the signals as each node has its own, and as its neighbours have received them."""
        ...

    def advanced(self, state: Array, terms: Array) -> Array:
        """The state at the end of the tick."""
        ...

    def trims(self, state: Array) -> Array:
        """The volts by which each generator's operating point is moved."""
        ...

    def sent(self, state: Array) -> Array:
        """The law's own signals."""
        ...

    def response(self, z: Array, transit: Array, plant: Array) -> tuple[Array, Array]:
        """The signals of the closed loop: from errors in the terms, and from errors in the trims.

        `z` and the messages' delay `transit` are P×1×1, and `plant` is from the trims to the
        readings, P×2N×N. Tuning spends most of its time here, so a law gives it in closed form.
        """
        ...
