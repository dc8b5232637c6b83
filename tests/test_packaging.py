"""What users install: a wheel, a git URL, and a node without the solver stack."""

import shutil
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from gridloop.lab.deploy import node_requirements
from support.bench import Bench, running, until
from support.designs import TRIO

ROOT = Path(__file__).parents[1]
NOT_SOURCE = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "runs")
NOT_SHIPPED = {"tests", "docs", "benchmarks", "examples"}
PIP = [sys.executable, "-m", "pip", "--quiet"]


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return shutil.copytree(ROOT, tmp_path_factory.mktemp("copy") / "check-out", ignore=NOT_SOURCE)


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    copy = shutil.copytree(source, folder / "source")
    run(*PIP, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, copy)
    return next(folder.glob("*.whl"))


def environment(folder, *, borrow):
    """A new virtual environment. It may borrow our dependencies, but never our gridloop."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    if borrow:
        packages = next(folder.glob("lib/*/site-packages"))
        (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return [*PIP, "--python", folder / "bin/python", "install", "--no-compile"]


def test_the_wheel_holds_every_module_and_data_file(source, wheel):
    expected = {
        f"gridloop/{path.relative_to(source).as_posix()}"
        for path in source.rglob("*")
        if path.is_file()
        and path.relative_to(source).parts[0] not in NOT_SHIPPED
        and (path.suffix in (".py", ".typed") or path.parent != source)
    }
    held = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert held == expected


@pytest.mark.parametrize("origin", ["wheel", pytest.param("git", marks=pytest.mark.needs("git"))])
def test_an_install_runs_the_demo_outside_the_checkout(source, wheel, tmp_path, origin):
    target = wheel
    if origin == "git":
        repository = shutil.copytree(source, tmp_path / "repository")
        git = "git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.org"
        for step in (["init"], ["add", "."], ["commit", "--message", "Copy"]):
            run(*git, *step)
        target = f"git+{repository.as_uri()}"
    install = environment(tmp_path / "venv", borrow=True)
    run(*install, "--no-deps", "--no-build-isolation", "--ignore-installed", target)
    code = "import gridloop; print(gridloop.__file__)"
    assert run(tmp_path / "venv/bin/python", "-c", code, cwd=tmp_path).startswith(str(tmp_path))
    assert "Report: runs/demo-1/report.html" in run(
        tmp_path / "venv/bin/gridloop", "demo", cwd=tmp_path
    )
    assert "six-dg" in (tmp_path / "runs/demo-1/report.html").read_text()


def test_a_node_runs_without_the_solver_stack(wheel, tmp_path):
    install = environment(tmp_path / "venv", borrow=False)
    pins = "--constraint", ROOT / "constraints.txt", "--retries", "1"
    fetched = subprocess.run([*install, *pins, *node_requirements()], capture_output=True)
    if b"NewConnectionError" in fetched.stderr and fetched.returncode:
        pytest.skip("needs the package index, which can't be reached")
    assert fetched.returncode == 0, fetched.stderr
    run(*install, "--no-deps", wheel)
    assert not list(tmp_path.glob("venv/lib/*/site-packages/numpy"))

    small = tmp_path / "venv/bin/gridloop"
    assert "node" in run(small, "--help")
    refused = subprocess.run([small, "design", "six-dg", "-o", tmp_path / "x"], capture_output=True)
    assert (refused.returncode, b"node-only" in refused.stderr) == (2, True)
    with Bench(tmp_path, TRIO) as bench:
        arguments = bench.design_file, "--dg", "a"
        with running([small, "node", *arguments, "--arm", "--state-dir", tmp_path]):
            until(lambda: "a" in bench.statuses, "the node")
            bench.reach("running", "a")
            assert "confirmed" in run(small, "stop", *arguments)
