"""The plugin that gives users the `gridloop_testbed` fixture."""

import subprocess
import sys


def test_the_fixture_costs_other_test_runs_nothing():
    code = "import sys, gridloop.testbed.pytest_plugin; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    ours = {name for name in loaded if name.startswith(("gridloop", "numpy", "msgspec"))}
    always = {"gridloop", "gridloop.released_paths"}
    assert ours == always | {"gridloop.testbed", "gridloop.testbed.pytest_plugin"}
