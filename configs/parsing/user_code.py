"""Imports the user's own code, for a control law or a driver, and says where it failed."""

import importlib
import importlib.util
import sys
import traceback
from pathlib import Path

from ..errors import InputError


def import_name(source: str, name: str) -> object:
    """What a file `FILE.py` or a module `package.module` calls `name`; None if nothing."""
    try:
        if not source.endswith(".py"):
            return getattr(importlib.import_module(source), name, None)
        spec = importlib.util.spec_from_file_location(f"gridloop_own_{Path(source).stem}", source)
        if spec is None or spec.loader is None:
            raise ImportError(source)
        # As for a script, the file's own folder is searched for what it imports.
        sys.path.append(str(Path(source).resolve().parent))
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return getattr(module, name, None)
    except Exception as error:
        raise InputError(f"{source}: cannot be imported ({error!r}). Correct it.") from None


def locate_error(error: BaseException) -> str:
    """The error, with the file and line where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    return repr(error) + "".join(f" at {each.filename}:{each.lineno}" for each in frames[-1:])
