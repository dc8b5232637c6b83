"""Loads a user's control law from `FILE.py:Class` or `package.module:Class`."""

import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType

from ..configs.errors import InputError
from .law import ControlLaw, DesignedLaw


def load_law(reference: str | None) -> type[ControlLaw]:
    """The class that `reference` names, or the designed law for None."""
    if reference is None:
        return DesignedLaw
    source, _, name = reference.rpartition(":")
    if not source:
        raise InputError(f"--law {reference}: name the class too, as in my_law.py:MyLaw.")
    try:
        law = getattr(_import(source), name, None)
    except Exception as error:
        raise InputError(f"{source}: cannot be imported ({error!r}). Correct it.") from None
    if not (isinstance(law, type) and issubclass(law, ControlLaw)) or inspect.isabstract(law):
        raise InputError(
            f"{source}: {name!r} is not a control law. Subclass gridloop.runtime.ControlLaw and "
            "define decide()."
        )
    return law


def law_reference(law: type[ControlLaw]) -> str:
    """How another process finds the class."""
    if law.__qualname__ != law.__name__:
        raise InputError(
            f"{law.__qualname__}: node processes can't import a nested class. Define the law at "
            "the top level of its file."
        )
    own = law.__module__.partition(".")[0] == "gridloop"
    return f"{law.__module__ if own else Path(inspect.getfile(law)).resolve()}:{law.__name__}"


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        return importlib.import_module(source)
    spec = importlib.util.spec_from_file_location(f"gridloop_law_{Path(source).stem}", source)
    if spec is None or spec.loader is None:
        raise ImportError(source)
    # As for a script, the file's own folder is searched for what it imports.
    sys.path.append(str(Path(source).resolve().parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
