"""Numbers as pages and tables show them."""

import math


def number(value: float | None, decimals: int = 2, scale: float = 1.0) -> str:
    """`value` times `scale`, with thousands separated; a dash if it is unknown."""
    if value is None or not math.isfinite(value):
        return "–"
    value *= scale
    return f"{value:z,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}"


def seconds(value: float) -> str:
    """A time with its unit: milliseconds below a second."""
    return f"{1e3 * value:.4g} ms" if 0 < value < 1 else f"{value:.5g} s"
