"""Prints the dependencies of gridloop and its tests, each pinned to its declared lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["test"]:
    pinned, bounds = re.subn(r"^([\w-]+)>=([\w.]+)[^;]*", r"\1==\2", requirement)
    if not bounds:
        raise SystemExit(f"pyproject.toml: {requirement!r} has no lower bound. Give it one.")
    print(pinned)
