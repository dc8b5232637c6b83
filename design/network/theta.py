"""The one-dimensional search that undoes the relaxation in Props. 5 and 7."""

import math
from functools import cache

from .codesign import design_global
from .errors import NoDesign
from .local import LocalDesign, design_local
from .supply import BEST_L2_GAIN, SupplyRate
from .systems import System


def search_theta(
    system: System,
    *,
    nu_max: float | None = None,
    gain_price: float = 1e-3,
    gain_bound: float | None = None,
    performance: SupplyRate = BEST_L2_GAIN,
) -> LocalDesign:
    """`design_local` at the θ whose necessary condition allows the best `performance`.

    Unrelaxed, that condition is the global stage for this subsystem alone.
    """

    @cache
    def trial(exponent: float) -> tuple[float, LocalDesign | None]:
        try:
            design = design_local(
                system,
                nu_max=nu_max,
                gain_price=gain_price,
                gain_bound=gain_bound,
                theta=2.0**exponent,
                performance=performance,
            )
            best = design_global([system], [design], performance=performance).supply
        except NoDesign:
            return math.inf, None
        opened = (name for name in ("x11", "x22") if getattr(performance, name) is None)
        return sum(getattr(best, name) for name in opened), design

    exponent = min(range(-6, 13, 2), key=lambda each: trial(each)[0])
    for step in (1, 1 / 2, 1 / 4, 1 / 8):
        exponent = min(
            (exponent, exponent - step, exponent + step), key=lambda each: trial(each)[0]
        )
    if (design := trial(exponent)[1]) is None:
        raise NoDesign("no θ from 1/64 to 4096 gives a local design. Allow a larger |ν| or gain.")
    return design
