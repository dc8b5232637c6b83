"""Loads a user's control law from `FILE.py:Class` or `package.module:Class`."""

import inspect
import re
from pathlib import Path

from ...configs.errors import InputError
from ...configs.parsing.user_code import import_name
from ..core.laws.base import ControlLaw
from ..core.laws.designed import DesignedLaw

_REFERENCE = re.compile(r"(.+?):(\w+)(?:@(.+))?")


def load_law(reference: str | None) -> type[ControlLaw]:
    """The class that `reference` names, or the designed law for None.

    After the class, `@FILE.toml` names a file of its parameters.
    """
    if reference is None:
        return DesignedLaw
    if not (parts := _REFERENCE.fullmatch(reference)):
        raise InputError(
            f"--law {reference}: name the class too, as in my_law.py:MyLaw, or with its parameters "
            "my_law.py:MyLaw@gains.toml."
        )
    source, name, parameters = parts.groups()
    law = import_name(source, name)
    if not (isinstance(law, type) and issubclass(law, ControlLaw)) or inspect.isabstract(law):
        raise InputError(
            f"{source}: {name!r} is not a control law. Subclass gridloop.runtime.ControlLaw and "
            "define decide()."
        )
    return law.with_parameters(parameters) if parameters else law


def law_reference(law: type[ControlLaw]) -> str:
    """How another process finds the class."""
    if law.parameter_file and "parameter_file" in vars(law):
        return f"{law_reference(law.__bases__[0])}@{law.parameter_file.path}"
    if law.__qualname__ != law.__name__:
        raise InputError(
            f"{law.__qualname__}: node processes can't import a nested class. Define the law at "
            "the top level of its file."
        )
    own = law.__module__.partition(".")[0] == "gridloop"
    return f"{law.__module__ if own else Path(inspect.getfile(law)).resolve()}:{law.__name__}"
