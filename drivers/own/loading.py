"""Finds the class that a wiring's `driver` names. Only the process that opens the device does."""

from functools import cache
from inspect import isabstract

from ...configs.errors import InputError
from ...configs.parsing.schema import suggest
from ...configs.parsing.user_code import import_name
from .base import OwnDriver

ENTRY_POINTS = "gridloop.drivers"
_TO_COMMAND = ("read_setting", "write", "switch_on", "switch_off")


def load_driver(reference: str, *, commands: bool) -> type[OwnDriver]:
    """The class of `FILE.py:Class`, `package.module:Class` or an entry point's name.

    If it `commands` its device, it must define all that this takes.
    """
    driver = _find(reference)
    missing = [name for name in _TO_COMMAND if getattr(driver, name) is getattr(OwnDriver, name)]
    if commands and missing:
        raise InputError(
            f"driver = {reference!r}: it lacks {', '.join(missing)}. Define them, or name it under "
            "'meter'."
        )
    return driver


@cache
def _find(reference: str) -> type[OwnDriver]:
    source, _, name = (reference if ":" in reference else _entry_point(reference)).rpartition(":")
    driver = import_name(source, name)
    if not isinstance(driver, type) or not issubclass(driver, OwnDriver) or isabstract(driver):
        raise InputError(
            f"{source}: {name!r} is not a driver. Subclass gridloop.drivers.OwnDriver and define "
            "read()."
        )
    return driver


def _entry_point(name: str) -> str:
    from importlib.metadata import entry_points  # slow to import, and most nodes never need it

    installed = {
        each.name: f"{each.module}:{each.attr}" for each in entry_points(group=ENTRY_POINTS)
    }
    if name not in installed:
        other = f" {suggest(name, installed)}" if installed else ""
        raise InputError(
            f"driver = {name!r}: no installed package has that entry point in {ENTRY_POINTS}. "
            f"Install it, or write FILE.py:Class.{other}"
        )
    return installed[name]
