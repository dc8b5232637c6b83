"""Writes a copy of a grid file with measured times, keeping its comments and layout."""

import os
import stat
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from ...configs.errors import InputError
from ...configs.microgrid.devices import WIRING_KEYS
from ...configs.parsing.files import write_atomically
from ...configs.parsing.toml_text import read_toml, read_toml_text
from ...configs.shipped import locate, shipped

Times = Mapping[str, Mapping[str, float]]
"""For each generator's name, seconds under the keys `refresh` and `response_time`."""


def check_saving(source: Path, target: Path) -> None:
    """Refuse now what `save_times` would refuse after the measurement."""
    if source.suffix == ".json":
        raise InputError(f"{source}: --save copies a grid file, and this is JSON. Give the TOML.")
    _copy(source, target, _placeholders(read_toml(source)))
    folder = next(parent for parent in target.resolve().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{target}: cannot be written. Choose another place.")


def save_times(source: Path, target: Path, times: Times) -> None:
    """`target` may be new, or `source` itself, or an earlier copy that differs only in times."""
    text = _copy(source, target, times)
    if b"\r\n" in source.read_bytes():
        text = text.replace("\n", "\r\n")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else 0o666
    write_atomically(target.resolve(), text, mode)


def _copy(source: Path, target: Path, times: Times) -> str:
    """The text to write. It is parsed again, and must mean what was intended."""
    text, folder = read_toml_text(source), source.parent
    if target.exists() and (earlier := read_toml_text(target)).strip():
        _require_copy(target, earlier, source, text)
        # That keeps its comments, and the times that were not measured again.
        text, folder = earlier, target.parent
    with suppress(TOMLKitError, tomllib.TOMLDecodeError):
        document, intended = tomlkit.parse(text), tomllib.loads(text)
        for tree in (document, intended):
            _move_profiles(tree, folder, target.parent)
            _set_times(tree, times)
        if tomllib.loads(copy := tomlkit.dumps(document)) == intended:
            return copy
    raise InputError(
        f"{source}: its layout cannot be kept in a copy. Write each device as device = {{ ... }}, "
        "or leave out --save and enter the times by hand."
    )


def _require_copy(target: Path, earlier: str, source: Path, text: str) -> None:
    with suppress(tomllib.TOMLDecodeError, KeyError, TypeError, AttributeError):
        trees = tomllib.loads(text), tomllib.loads(earlier)
        _move_profiles(trees[0], source.parent, target.parent)
        for tree in trees:
            _set_times(tree, _placeholders(trees[0]))
        if trees[0] == trees[1]:
            return
    raise InputError(
        f"{target}: exists, and differs from {source} in more than the measured times. Choose "
        "another name, or remove it."
    )


def _placeholders(tree: dict[str, Any]) -> Times:
    return {generator["name"]: {"refresh": 1.0, "response_time": 1.0} for generator in tree["dg"]}


def _set_times(tree: Any, times: Times) -> None:
    for generator in tree["dg"]:
        for key, seconds in times.get(generator["name"], {}).items():
            role = "meter" if key == "refresh" and "meter" in generator else "device"
            if role not in generator:
                generator[role] = {} if type(generator) is dict else tomlkit.inline_table()
            table = generator[role]
            if isinstance(table, InlineTable) and key not in table:
                # tomlkit would put the new key after the space that precedes the brace.
                inside = table.as_string()[1:-1].strip()
                parts = ", ".join(filter(None, [inside, f"{key} = {seconds!r}"]))
                generator[role] = tomlkit.value(f"{{ {parts} }}")
            else:
                table[key] = seconds


def _move_profiles(tree: Any, old: Path, new: Path) -> None:
    """Make each profile's or driver's path lead to the same file from the `new` folder."""
    owners = [*tree["dg"], *tree.get("bus", ())]
    for table in (owner[role] for owner in owners for role in WIRING_KEYS if role in owner):
        file, _, name = str(table.get("driver", "")).rpartition(":")
        if file.endswith(".py") and (old / file).resolve() != (new / file).resolve():
            moved = Path(os.path.relpath((old / file).resolve(), new.resolve()))
            table["driver"] = f"{moved.as_posix()}:{name}"
        reference = table.get("profile")
        if reference is None or reference in tree.get("profile", {}):
            continue
        path, there = locate(str(reference), "profiles", old).resolve(), new / str(reference)
        found = there if there.is_file() else shipped("profiles").get(reference)
        if not found or found.resolve() != path:
            table["profile"] = Path(os.path.relpath(path, new.resolve())).as_posix()
