"""Turns TOML and JSON into frozen typed objects, with errors in the file's own terms."""

import difflib
import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import inspect

from ..errors import InputError
from .toml_text import read_toml
from .units import FRACTION, parse_quantity

T = TypeVar("T")

Positive = Annotated[float, msgspec.Meta(gt=0)]
NonNegative = Annotated[float, msgspec.Meta(ge=0)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=1), FRACTION]
Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]

_MAX_MAGNITUDE = 1e100
_MAX_NAME_BYTES = 64
_MAX_LISTED = 30
_MAX_QUOTED = 100

_WORDS = {
    "Expected": "expected",
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
    " | null": "",
}


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Base of every table in a file.

    A `ValueError` from `__post_init__` is reported with the table's place in the file.
    """


def load_toml(path: Path, kind: type[T]) -> T:
    return convert(read_toml(path), kind, str(path), with_units=True)


def parse_json(text: str | bytes, source: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}: not valid JSON: {error}. Is it a grid file? If not, make it again."
        ) from None


def format_json(value: object) -> bytes:
    """As our JSON files are written: indented, with a final newline."""
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def convert(tree: Any, kind: type[T], source: str, with_units: bool = False) -> T:
    """Validate parsed TOML or JSON as `kind`. `source` names the file in errors.

    `with_units` is for what people write, where "1.8 mH" may stand for 0.0018.
    """
    try:
        if with_units:
            tree = _in_si_units(tree, inspect.type_info(kind), "$")
        _require_finite(tree, "$")
        return msgspec.convert(tree, kind)
    except RecursionError:
        raise InputError(f"{source}: nested too deeply. Check that it is the right file.") from None
    except msgspec.ValidationError as error:
        problem, _, place = str(error).removesuffix("`").rpartition(" - at `$")
        if not problem:
            problem, place = str(error), ""
        explanation = _explain(problem, place, tree, kind)
        shortened = re.sub(rf"(\S{{{_MAX_QUOTED}}})\S+", r"\1…", explanation)
        raise InputError(f"{source}: {shortened}") from None


def decode_valid(text: str | bytes, kind: type[T]) -> T | None:
    """What `convert` makes of this JSON, or None where it must be asked what is wrong.

    It builds no tree of the text, which would leave a node with several times the memory.
    """
    try:
        value = msgspec.json.decode(text, type=kind)
    except (ValueError, msgspec.MsgspecError, RecursionError):
        return None
    return value if _is_moderate(value) else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among the choices."""
    known = list(choices)
    close = difflib.get_close_matches(word[:_MAX_QUOTED].lower(), known, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Use one of: {listed(known)}."


def listed(names: Iterable[str]) -> str:
    """The names for a message, cut short if there are many."""
    known = list(names)
    return ", ".join(known[:_MAX_LISTED]) + ", …" * (len(known) > _MAX_LISTED)


def require_name(name: str) -> None:
    if not (name.isprintable() and name == name.strip()):
        raise ValueError(
            f"the name {name!r:.80} has control characters or outer spaces. Remove them."
        )
    if not 0 < len(name.encode()) <= _MAX_NAME_BYTES:
        raise ValueError(f"a name takes 1 to {_MAX_NAME_BYTES} bytes. Rename {name[:80]!r}.")


def _in_si_units(value: Any, expected: inspect.Type | None, place: str) -> Any:
    """The tree with a number in place of each text whose field has a unit."""
    if isinstance(value, str) and (unit := _unit(expected)):
        try:
            return parse_quantity(value, unit)
        except ValueError as error:
            raise msgspec.ValidationError(f"{error} - at `{place}`") from None
    if isinstance(value, list) and (item := _inner(expected, "item_type")):
        return [_in_si_units(each, item, f"{place}[{index}]") for index, each in enumerate(value)]
    if isinstance(value, dict):
        types = {field.encode_name: field.type for field in _fields(expected, value)}
        any_key = _inner(expected, "value_type")
        return {
            key: _in_si_units(each, types.get(key, any_key), f"{place}.{key}")
            for key, each in value.items()
        }
    return value


def _require_finite(value: Any, place: str) -> None:
    if isinstance(value, dict):
        for key, item in value.items():
            _require_finite(item, f"{place}.{key}")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            _require_finite(item, f"{place}[{index}]")
    elif isinstance(value, int | float) and (abs(value) > _MAX_MAGNITUDE or math.isnan(value)):
        raise msgspec.ValidationError(f"Expected a finite number - at `{place}`")


def _is_moderate(value: Any) -> bool:
    """Whether a decoded value would have passed `_require_finite`."""
    if isinstance(value, int | float):
        return abs(value) <= _MAX_MAGNITUDE
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.astuple(value)
    elif isinstance(value, dict):
        value = tuple(value.values())
    return not isinstance(value, tuple | list) or all(map(_is_moderate, value))


def _explain(problem: str, place: str, tree: Any, kind: type) -> str:
    where, value, expected, parent = _follow(place, tree, inspect.type_info(kind))
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        keys = [field.encode_name for field in _fields(expected, value)]
        problem = f"unknown key {unknown[1]!r:.80}. {suggest(unknown[1], keys)}"
    elif missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        problem = f"the key {missing[1]!r} is missing. Add it."
    elif problem.startswith(("Invalid enum value", "Invalid value")):
        remedy = suggest(str(value), _choices(expected, parent))
        problem = f"{value!r:.80} is not known here. {remedy}"
    elif limit := re.fullmatch(r"Expected `array` of length <= (\d+)", problem):
        count = f"has {len(value):,} entries" if value else "is too long"
        problem = f"{count}, and the limit is {int(limit[1]):,}. Use fewer."
    elif problem.startswith("Expected"):
        problem = problem.partition(", got")[0]
        for term in reversed(_WORDS):
            problem = problem.replace(term, _WORDS[term])
        found = "" if value is None else f", found {value!r:.60}"
        remedy = "Correct the value"
        if _unit(expected) == "%" and isinstance(value, int | float) and 1 <= value <= 100:
            remedy = f'It is a fraction: write {value / 100:g} or "{value:g} %"'
        problem = f"{problem}{found}. {remedy}."
    return f"{where}: {problem}" if where else problem


def _follow(
    place: str, value: Any, expected: inspect.Type | None
) -> tuple[str, Any, inspect.Type | None, inspect.Type | None]:
    """Walk msgspec's path: its wording for users, the value there, its type and its parent's."""
    where, parent = "", None
    for key, index in re.findall(r"\.([^.\[]+)|\[(\d+|\.\.\.)\]", place):
        parent = expected
        if key:
            fields = {field.encode_name: field.type for field in _fields(expected, value)}
            expected = fields.get(key, _inner(expected, "value_type"))
            value = value.get(key) if isinstance(value, dict) else None
            where += key if not where or where.endswith(" ") else f".{key}"
        elif index.isdigit() and isinstance(value, list):
            value = value[int(index)]
            expected = _inner(expected, "item_type")
            name = value.get("name") if isinstance(value, dict) else None
            where += f" #{int(index) + 1}" + (f" ({name!r:.70}), " if name else ", ")
        else:
            value, expected = None, _inner(expected, "value_type")
    return where.removesuffix(", "), value, expected, parent


def _options(expected: inspect.Type | None) -> tuple[inspect.Type | None, ...]:
    return expected.types if isinstance(expected, inspect.UnionType) else (expected,)


def _inner(expected: inspect.Type | None, part: str) -> inspect.Type | None:
    """The type of a list's items or a table's values, if the field takes such a thing."""
    return next(filter(None, (getattr(option, part, None) for option in _options(expected))), None)


def _unit(expected: inspect.Type | None) -> str | None:
    marks = (option.extra for option in _options(expected) if isinstance(option, inspect.Metadata))
    return next((mark["unit"] for mark in marks if mark), None)


def _fields(expected: inspect.Type | None, value: Any) -> tuple[inspect.Field, ...]:
    for option in _options(expected):
        if isinstance(option, inspect.StructType) and (
            option.tag_field is None
            or (isinstance(value, dict) and value.get(option.tag_field) == option.tag)
        ):
            return option.fields
    return ()


def _choices(expected: inspect.Type | None, parent: inspect.Type | None) -> list[str]:
    literals = [option for option in _options(expected) if isinstance(option, inspect.LiteralType)]
    if literals:
        return [str(value) for value in literals[0].values]
    return [str(table.tag) for table in _options(parent) if isinstance(table, inspect.StructType)]
