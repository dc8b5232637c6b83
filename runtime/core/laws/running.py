"""Runs any law, a user's too: asks only what it is able to do, and checks what it gives."""

import math
from collections.abc import Mapping

from ....protocol.messages import MAX_VECTOR, Output, with_vector
from ..values import Links, Override, References, View
from .base import Ability, ControlLaw, abilities_of
from .loss_evidence import LossVerdict
from .voltage_limit import VoltageLimit


class RunningLaw:
    """One run of a law, from a start or a change of design on. Any method may raise."""

    def __init__(self, law: ControlLaw, links: Links, consensus: float) -> None:
        self.abilities = abilities_of(type(law))
        self.consensus = consensus
        """As of the law's last tick."""
        self.aligned = False
        """Whether it has followed its neighbours yet, as it must before it shares with them."""
        self.paused = False
        """Whether another command has been held in its place, so that it must `resume`."""
        self.shift, self.clipped = law.shift, law.clipped
        self._law = law
        limited = Ability.LIMIT_VOLTAGE in self.abilities
        self._limit: VoltageLimit | None = getattr(law, "limit") if limited else None  # noqa: B009
        self._vector: tuple[float, ...] = ()
        self._links, self._verdict, self._outage = links, LossVerdict.NO_LOSS, False
        self._references, self._gain = References(), 1.0

    @property
    def override(self) -> Override:
        """What it gives up for the voltage limits."""
        limit = self._limit
        return Override(abs(limit.side * limit.share_offset), limit.bias) if limit else Override()

    def published(self, own: Output) -> Output:
        """The own output, with the law's vector and the share that a voltage limit passes on."""
        if self._limit and self._limit.share_offset:
            own = own._replace(share=own.share + self._limit.share_offset)
        return with_vector(own, self._vector) if self._vector else own

    def see(self, view: View, verdict: LossVerdict) -> None:
        """Pass on any change in the links, in the verdict, or in whether a generator is out."""
        if self._limit and self._outage is not bool(view.losses.reports):
            self._outage = not self._outage
            self._limit.widen(self._outage)
        if view.links is not self._links or verdict is not self._verdict:
            self._links, self._verdict = view.links, verdict
            if Ability.RELINK in self.abilities:
                self._law.relink(view.links, verdict.restores)

    def refer_to(self, references: References) -> None:
        """Pass on any change in the references."""
        if references.voltage and references.voltage != self._references.voltage:
            self._law.restore_to(references.voltage)
        if self._limit:
            self._limit.discharge, self._limit.charge = references.room
        self._references = references

    def wish(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        """The command that the law asks for, in volts."""
        return _finite(self._law.decide(own, neighbours))

    def follow(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        """A tick outside the consensus. Returns the consensus value that the law has taken."""
        self._law.follow(own, neighbours)
        self.aligned = True
        return self._law.consensus

    def resume(self, own: Output, command: float, gain: float) -> None:
        """Go on from this command, with this part of the sharing gains."""
        if gain != self._gain and Ability.BACK_OFF in self.abilities:
            self._law.scale_sharing(gain)
        self._law.shift(command - self.wish(own, {}))
        self._gain, self.paused = gain, False

    def go_on_from(self, consensus: float) -> None:
        """Take the place of a law that was sharing with this consensus value."""
        self._law.consensus = self.consensus = consensus
        self.aligned = self.paused = True

    def end_tick(self) -> None:
        """Take what the law has to tell the neighbours."""
        self.consensus, count = _finite(self._law.consensus), len(self._law.vector)
        if count > MAX_VECTOR:
            raise ValueError(f"its vector has {count} numbers, and the most is {MAX_VECTOR}")
        self._vector = tuple(map(_finite, self._law.vector)) if count else ()


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ArithmeticError(f"it gave {value}")
    return float(value)
