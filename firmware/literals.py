"""Python values as C99 text."""

import math
import struct
from typing import Any


def single(value: float) -> float:
    """The nearest float32. What is beyond its range becomes its largest value, or 0."""
    rounded = struct.unpack("f", struct.pack("f", math.copysign(min(abs(value), 3.4e38), value)))[0]
    return rounded if abs(rounded) > 1.2e-38 else 0.0


def literal(value: Any) -> str:
    """A constant, or the braces that fill in a structure or an array."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return f"{value}u" if value >= 0 else str(value)
    if isinstance(value, float):
        return f"{single(value):#.9g}f"
    if isinstance(value, str | bytes):
        # Nothing in a name may end the string, or start a comment or a trigraph.
        data = value.encode() if isinstance(value, str) else value
        plain = (chr(b) if bytes([b]).isalnum() or b in b" _.-/%" else f"\\{b:03o}" for b in data)
        return f'"{"".join(plain)}"'
    return "{" + ", ".join(map(literal, value)) + "}"


def array(kind: str, name: str, rows: list[Any]) -> str:
    """The definition of a constant array, with a line for each entry."""
    return f"const {kind} {name}[] = {{\n" + "".join(f"    {literal(r)},\n" for r in rows) + "};\n"
