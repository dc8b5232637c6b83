"""A generator is added to a deployed bench of real processes, as docs/orders.md says."""

import contextlib
import csv
import shutil
import signal
import subprocess

import pytest
from click.testing import CliRunner

from gridloop.cli.main import main
from gridloop.configs import save_design
from gridloop.design import design_grid, extend_design
from gridloop.testbed.broker import free_port
from gridloop.testbed.joining import before_joining
from support.bench import GRIDLOOP, deployed_broker, gridloop, listening, running, until
from support.designs import TRIO, grid_from


@pytest.fixture
def sites(tmp_path):
    """The bench deployed without c, and then with it. Gives the ports of plant and broker."""
    plant, broker = free_port(), free_port()
    text = TRIO.replace("[[dg]]", f"[[dg]]\ndevice = {{ port = {plant} }}")
    (tmp_path / "grid.toml").write_text(text := f"{text}[broker]\nport = {broker}\n")
    old = design_grid(before_joining(grid_from(text), ["c"]), method="modular")
    save_design(old, tmp_path / "old.json")
    save_design(extend_design(grid_from(text), old), tmp_path / "new.json")
    assert deploy(tmp_path, "old.json", "old").exit_code == 0
    assert deploy(tmp_path, "new.json", "new", "--keep", tmp_path / "old").exit_code == 0
    return plant, broker


def deploy(folder, design, out, *flags):
    words = "deploy", folder / design, "--out", folder / out, *flags
    return CliRunner().invoke(main, list(map(str, words)))


def test_keep_refuses_a_site_that_it_cannot_continue(tmp_path, sites):
    moved = (tmp_path / "new.json").read_text().replace(str(sites[1]), str(free_port()))
    (tmp_path / "moved.json").write_text(moved)
    assert "other brokers" in deploy(tmp_path, "moved.json", "x", "--keep", tmp_path / "old").output
    shutil.rmtree(tmp_path / "old/node-2-b")
    result = deploy(tmp_path, "new.json", "x", "--keep", tmp_path / "old")
    assert (result.exit_code, "no password for 'node-b'" in result.output) == (2, True)
    assert not (tmp_path / "x").exists()


@pytest.mark.needs("mosquitto")
def test_a_newcomer_joins_running_nodes_all_or_nothing(tmp_path, sites):
    def rows(name):
        path = tmp_path / f"{name}.csv"
        lines = path.read_text().splitlines()[:-1] if path.exists() else []
        return list(csv.DictReader(lines))

    def share(names):
        if not all(last := [rows(name)[-1:] for name in names]):
            return False
        rated = {"a": 20, "b": 10, "c": 15}
        shares = [
            float(row["current"] or 0) / rated[n] for n, (row,) in zip(names, last, strict=True)
        ]
        return max(shares) - min(shares) < 0.01 < min(shares)

    def node(bundle):
        name, login = bundle[-1], tmp_path / bundle / "credentials.toml"
        options = "--credentials", login, "--state-dir", tmp_path, "--record", f"{name}.csv"
        command = [*GRIDLOOP, "node", f"{bundle}/design.json", "--dg", name, *options]
        return running([*command, *["--arm"] * (name != "c")], cwd=tmp_path)

    def operate(order, *flags):
        folder = tmp_path / "new/operator"
        login = "--credentials", folder / "credentials.toml"
        return gridloop(order, folder / "design.json", *login, *flags)

    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(deployed_broker(tmp_path / "old/broker-1"))
        plant = [*GRIDLOOP, "plant", tmp_path / "grid.toml", "--port", sites[0]]
        stack.enter_context(running(plant, stdout=subprocess.DEVNULL))
        until(lambda: all(map(listening, sites)), "the plant and the broker")
        for bundle in "old/node-1-a", "old/node-2-b":
            stack.enter_context(node(bundle))
        until(lambda: share("ab"), "a and b to share")
        before = len(rows("a"))

        early = operate("apply", "--timeout", 1)
        assert (early.returncode, "c  NO ANSWER" in early.stdout) == (1, True)
        assert not list(tmp_path.glob("trio/*.json"))

        for name in "passwords", "acl":
            shutil.copyfile(tmp_path / "new/broker-1" / name, tmp_path / "old/broker-1" / name)
        broker.send_signal(signal.SIGHUP)
        stack.enter_context(node("new/node-3-c"))
        applied = operate("apply", "--timeout", 30)
        assert applied.returncode == 0, applied.stdout + applied.stderr
        assert operate("start", "--arm", "--dg", "c", "--timeout", 30).returncode == 0
        until(lambda: share("abc"), "all three to share")
    # A busy machine may make a node hold, but only a change of design would start it anew.
    assert {row["state"] for row in rows("a")[before + 10 :]} <= {"running", "holding"}
