"""Plants small faults in the safety code with mutmut, and counts those that the unit tests catch.

mutmut wants the package in a folder of its own name, so it works on a copy under `build/mutants`.
Lists the faults that survive, and exits with 1 if under 95% are caught.
Usage: python benchmarks/mutants.py [MODULE...], as in `guards start`.
"""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from gridloop.runtime.core.safety import states

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "mutants"
TARGET = 0.95
MODULES = {
    "controller": "core/controller",
    "precedence": "core/arbiter/precedence",
    "ratings": "core/arbiter/ratings",
    "islands": "core/arbiter/islands",
    "trust": "core/arbiter/trust",
    "interlock": "core/safety/interlock",
    "safe_state": "core/safety/safe_state",
    "states": "core/safety/states",
    "guards": "core/safety/guards",
    "start": "core/safety/start",
    "start_bounds": "core/safety/start_bounds",
    "frozen": "core/supervision/frozen",
    "sharing": "core/supervision/sharing",
    "twins": "core/membership/twins",
    "law": "core/laws/designed",
    "voltage_limit": "core/laws/voltage_limit",
    "view": "core/membership/view",
    "relinking": "core/membership/relinking",
    "loss_evidence": "core/laws/loss_evidence",
    "references": "core/dispatch/references",
    "weighting": "core/dispatch/weighting",
    "charge": "core/dispatch/charge",
    "orders": "orders/rules",
}
"""Each with its place in `runtime/`."""
_RULES, _BOUNDS = "core/test_controller_rules", "core/arbiter/test_precedence"
TESTS = {
    "controller": [_RULES, _BOUNDS],
    "precedence": [_RULES, _BOUNDS],
    "interlock": [_RULES],
    "start": [_RULES, "core/safety/test_start"],
    "islands": ["core/arbiter/test_trust"],
    "charge": ["core/dispatch/test_weighting"],
    "voltage_limit": ["core/laws/test_designed"],
    "orders": ["orders/test_orders"],
}
"""The quick tests that must catch the faults, where they are not those that mirror the module."""

_ENDLESS = (-24, 24, 36, 152, 255)  # mutmut's exit codes for tests that ran out of time
_CAUGHT = (1, *_ENDLESS)


class Exposed(ast.NodeTransformer):
    """Rewrites what mutmut would leave alone: properties as calls, and named numbers in place."""

    def __init__(self, module: ast.Module) -> None:
        self._numbers: dict[str, ast.expr] = {}
        for node in module.body:
            if isinstance(node, ast.Assign):
                names, values = (getattr(x, "elts", [x]) for x in (node.targets[0], node.value))
                for name, value in zip(names, values, strict=False):
                    is_number = isinstance(getattr(value, "value", None), int | float)
                    if is_number and len(names) == len(values):
                        self._numbers[ast.unparse(name)] = value

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        """A docstring is no code, but mutmut would change those of attributes."""
        return ast.Pass() if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._numbers.get(node.id, node) if isinstance(node.ctx, ast.Load) else node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST | list[ast.stmt]:
        self.generic_visit(node)
        if [ast.unparse(each) for each in node.decorator_list] != ["property"]:
            return node
        name, node.name, node.decorator_list = node.name, f"get_{node.name}", []
        return [node, *ast.parse(f"{name} = property({node.name})").body]


def tests_of(module: str) -> list[str]:
    mirror = "/test_".join(MODULES[module].rsplit("/", 1))
    return [f"tests/runtime/{name}.py" for name in TESTS.get(module, [mirror])]


def copy_sources(modules: list[str]) -> None:
    shutil.rmtree(WORK, ignore_errors=True)
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "build", "tests", "*.png")
    shutil.copytree(ROOT, WORK / "gridloop", ignore=unwanted)
    shutil.copytree(ROOT / "tests", WORK / "tests", ignore=unwanted)
    shutil.copytree(ROOT / "docs", WORK / "docs", ignore=unwanted)
    sources = [f"gridloop/runtime/{MODULES[name]}.py" for name in modules]
    for path in (WORK / source for source in sources):
        tree = ast.parse(path.read_text())
        path.write_text(ast.unparse(Exposed(tree).visit(tree)))
    settings = {
        "source_paths": ["gridloop"],
        "only_mutate": sources,
        "also_copy": ["docs"],
        "pytest_add_cli_args_test_selection": sorted({p for m in modules for p in tests_of(m)}),
    }
    (WORK / "pyproject.toml").write_text(
        '[tool.pytest.ini_options]\npythonpath = [".", "tests"]\n'
        'addopts = "--import-mode=importlib -p no:gridloop -p no:xdist -p no:cacheprovider"\n'
        "[tool.mutmut]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items())
    )


def run(*arguments: str, check: bool = True) -> bool:
    """Run a Python module in the copy, and return whether it succeeded."""
    environment = os.environ | {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", *arguments]
    done = subprocess.run(command, cwd=WORK, env=environment, capture_output=True, text=True)
    if check and done.returncode:
        sys.exit(f"{arguments[0]} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
    return not done.returncode


def mutate_table() -> tuple[int, int]:
    """How many faults in `states.py` are caught, and how many there are.

    mutmut changes only functions, and that file is a table. So each state or trigger that it
    names is replaced here, one at a time, by the next of its kind.
    """
    path, test = (
        WORK / "gridloop/runtime/core/safety/states.py",
        ("pytest", "-x", *tests_of("states")),
    )
    text, caught = path.read_text(), 0
    run(*test)
    places = list(re.finditer(r"\b(State|Trigger)\.(\w+)", text))
    for place in places:
        names = list(getattr(states, place[1]).__members__)
        other = names[(names.index(place[2]) + 1) % len(names)]
        path.write_text(text[: place.start(2)] + other + text[place.end(2) :])
        if run(*test, check=False):
            print(f"states: {place[0]} -> {other}")
        else:
            caught += 1
    path.write_text(text)
    return caught, len(places)


def show_survivors(module: str, survivors: list[str]) -> None:
    """Prints the lines in which each differs from the function that it was made from."""
    tree = ast.parse((WORK / f"mutants/gridloop/runtime/{MODULES[module]}.py").read_text())
    bodies = {
        node.name: [line.strip() for each in node.body for line in ast.unparse(each).splitlines()]
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    }
    for name in (each.rpartition(".")[2] for each in survivors):
        function = name.rpartition("__mutmut_")[0]
        before, after = bodies[f"{function}__mutmut_orig"], bodies[name]
        changes = [f"{old}\n    -> {new}" for old, new in zip(before, after) if old != new]  # noqa: B905
        print(f"{module} {function[2:].replace('ǁ', '.')}: {(changes or ['a default value'])[0]}")


def main(modules: list[str]) -> bool:
    copy_sources(modules)
    counts = {"states": mutate_table()} if "states" in modules else {}
    if with_functions := [module for module in modules if module != "states"]:
        run("mutmut", "run", "--max-children", os.environ.get("JOBS", str(os.cpu_count())))
    for module in with_functions:
        record = json.loads(
            (WORK / f"mutants/gridloop/runtime/{MODULES[module]}.py.meta").read_text()
        )
        results = record["exit_code_by_key"]
        survivors = [name for name, code in results.items() if code not in _CAUGHT]
        show_survivors(module, survivors)
        if endless := sum(code in _ENDLESS for code in results.values()):
            print(f"{module}: {endless} of the faults were caught by a test that never ended")
        counts[module] = len(results) - len(survivors), len(results)
    counts["in all"] = tuple(map(sum, zip(*counts.values(), strict=True)))
    for name, (caught, made) in counts.items():
        print(f"{name:12}{caught:5} of {made:5} caught", f"{caught / made:7.1%}" if made else "")
    caught, made = counts["in all"]
    return made > 0 and caught >= TARGET * made


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or list(MODULES)))
