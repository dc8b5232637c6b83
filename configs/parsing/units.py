"""Units as people write them, and quantities such as "1.8 mH" as numbers in SI units."""

import re
from decimal import Decimal

from msgspec import Meta

# A field that is annotated with one of these takes a quantity in quotes as well as a number.
VOLTS = Meta(extra={"unit": "V"})
AMPERES = Meta(extra={"unit": "A"})
OHMS = Meta(extra={"unit": "Ω"})
HENRIES = Meta(extra={"unit": "H"})
FARADS = Meta(extra={"unit": "F"})
WATTS = Meta(extra={"unit": "W"})
SECONDS = Meta(extra={"unit": "s"})
AMPERE_HOURS = Meta(extra={"unit": "Ah"})
VOLTS_PER_SECOND = Meta(extra={"unit": "V/s"})
HERTZ = Meta(extra={"unit": "Hz"})
FRACTION = Meta(extra={"unit": "%"})

_MEASURES = {
    "V": "a voltage",
    "A": "a current",
    "Ω": "a resistance",
    "H": "an inductance",
    "F": "a capacitance",
    "W": "a power",
    "s": "a time",
    "Ah": "a charge",
    "V/s": "a rate of voltage",
    "Hz": "a frequency",
    "%": "a fraction",
}
# In lower case, where both the ohm sign and the capital omega become ω.
_SPELLINGS = {
    "V": ("v", "vdc", "v dc", "volt", "volts"),
    "A": ("a", "adc", "a dc", "amp", "amps", "ampere", "amperes"),
    "Ω": ("ω", "ohm", "ohms"),
    "H": ("h", "henry", "henries"),
    "F": ("f", "farad", "farads"),
    "W": ("w", "watt", "watts"),
    "s": ("s", "sec", "secs", "second", "seconds"),
    "Ah": ("ah", "a h", "a·h"),
    "Hz": ("hz", "/s", "1/s", "sa/s", "s/s", "sps"),
}
_WITHOUT_PREFIX = {
    "s": dict.fromkeys(("min", "minute", "minutes"), "60")
    | dict.fromkeys(("h", "hour", "hours"), "3600"),
    "%": {"%": "0.01"},
}
# U+DCB5 is the micro sign of the Windows code pages, read as UTF-8.
_PREFIXES = (
    {"": 0, "m": -3, "milli": -3, "n": -9, "p": -12}
    | dict.fromkeys(("k", "K", "kilo"), 3)
    | dict.fromkeys(("u", "µ", "μ", "\udcb5", "micro"), -6)
)
# Elsewhere a capital M may be mega, or milli in text that was put in capitals.
_WITH_MEGA = ("Ω", "W", "Hz")

_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s.,].*)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MAX_LENGTH = 60


def unit_factor(text: str, unit: str) -> Decimal | None:
    """What turns a number in the unit `text` into one in `unit`; None if they measure apart."""
    if factor := _WITHOUT_PREFIX.get(unit, {}).get(text):
        return Decimal(factor)
    if unit == "V/s":
        above, _, below = text.partition("/")
        volts, seconds = unit_factor(above.strip(), "V"), unit_factor(below.strip(), "s")
        return volts and seconds and volts / seconds
    prefixes = _PREFIXES | ({"M": 6} if unit in _WITH_MEGA and text != "MOHM" else {})
    for prefix, exponent in prefixes.items():
        rest = text[len(prefix) :].strip().lower()
        if text.startswith(prefix) and rest in _SPELLINGS.get(unit, ()):
            return Decimal(1).scaleb(exponent)
    return None


def parse_quantity(text: str, unit: str) -> float:
    """The number in `unit`, exactly as if it had been written so. Raises a ValueError otherwise."""
    wanted = _MEASURES[unit]
    example = '"5 %"' if unit == "%" else f'"5 {unit}" or "5 m{unit}"'
    remedy = f"Write a number without quotes, or {wanted} such as {example}."
    match = len(text) <= _MAX_LENGTH and _QUANTITY.fullmatch(text.strip().replace("−", "-"))
    if not match:
        raise ValueError(f"expected a number, found {text!r:.60}. {remedy}")
    number, given = match.groups()
    if _THOUSANDS.fullmatch(number):
        raise ValueError(
            f"the comma in {text!r} may mark decimals or thousands. Write a decimal point, or "
            "leave the comma out."
        )
    if factor := unit_factor(given, unit):
        return float(Decimal(number.replace(",", ".")) * factor)
    if other := next((each for each in _MEASURES if unit_factor(given, each)), None):
        raise ValueError(f"{text!r} is {_MEASURES[other]}, but this must be {wanted}. {remedy}")
    raise ValueError(f"{given!r} is not a known unit of {wanted}. {remedy}")
