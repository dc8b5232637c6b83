"""Each folder imports only what its job allows."""

import ast
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
HEAVY = {"numpy", "scipy", "cvxpy"}


def imports_of(folder):
    for path in (ROOT / folder).rglob("*.py"):
        package = ".".join(("gridloop", *path.parent.relative_to(ROOT).parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield importlib.util.resolve_name("." * node.level + (node.module or ""), package)


@pytest.mark.parametrize(
    ("folder", "allowed", "banned"),
    [
        ("configs", (), HEAVY),
        ("design", ("configs",), set()),
        ("drivers", ("configs",), HEAVY),
        ("runtime", ("configs", "drivers"), HEAVY),
        ("sim_plant", ("configs", "drivers.modbus.codec"), {"cvxpy"}),
        ("reporting", ("configs", "design", "drivers", "runtime"), {"cvxpy"}),
    ],
)
def test_a_folder_keeps_to_its_layer(folder, allowed, banned):
    modules = set(imports_of(folder))
    prefixes = tuple(f"gridloop.{name}" for name in (folder, *allowed))
    assert {m for m in modules if m.startswith("gridloop") and not m.startswith(prefixes)} == set()
    assert {module.partition(".")[0] for module in modules} & banned == set()


@pytest.mark.parametrize("folder", ["cli", "lab", "testbed"])
def test_only_the_design_uses_the_solver(folder):
    assert "cvxpy" not in set(imports_of(folder))
