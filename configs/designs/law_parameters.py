"""Reads the parameters of a user's control law from a TOML file."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..parsing.schema import listed, suggest
from ..parsing.toml_text import read_toml

_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    tuple: "a list",
    dict: "a table",
}


class LawParameters(NamedTuple):
    """A file's values for all generators, and those of its [dg.NAME] tables."""

    path: Path
    common: Mapping[str, Any]
    own: Mapping[str, Mapping[str, Any]]

    def __str__(self) -> str:
        own = {f"dg.{name}.{key}": v for name in self.own for key, v in self.own[name].items()}
        values = (f"{key} = {value!r:.60}" for key, value in {**self.common, **own}.items())
        return f"{self.path.name} ({listed(values)})"

    def of(self, name: str, generators: Collection[str]) -> dict[str, Any]:
        """That generator's values. A table for none of the `generators` is an error."""
        for other in self.own:
            if other not in generators:
                remedy = suggest(other, generators)
                raise InputError(f"{self.path}: the grid has no generator {other!r}. {remedy}")
        return {**self.common, **self.own.get(name, {})}


def load_law_parameters(path: Path, defaults: Mapping[str, Any]) -> LawParameters:
    """Each key must be one of `defaults`, with a value of the same kind."""
    common = read_toml(path)
    own = common.pop("dg", {})
    if not (isinstance(own, dict) and all(isinstance(each, dict) for each in own.values())):
        raise InputError(f"{path}: dg holds each generator's own values. Write them as [dg.NAME].")
    for place, table in {"": common, **{f"dg.{name}.": own[name] for name in own}}.items():
        for key, value in table.items():
            if problem := _problem(key, value, defaults):
                raise InputError(f"{path}: {place}{key}: {problem}")
    return LawParameters(path.resolve(), common, own)


def _problem(key: str, value: object, defaults: Mapping[str, Any]) -> str | None:
    if key not in defaults:
        remedy = suggest(key, defaults) if defaults else "Give its class a table `parameters`."
        return f"the law has no such parameter. {remedy}"
    expected, found = _KINDS.get(type(defaults[key])), _KINDS.get(type(value))
    if expected and found != expected and (expected, found) != (_KINDS[float], _KINDS[int]):
        return f"expected {expected}, as the law's default is, found {value!r:.60}. Correct it."
    if isinstance(value, float) and math.isnan(value):
        return "nan is not a number. Correct it."
    return None
