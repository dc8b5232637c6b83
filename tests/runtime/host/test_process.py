"""Nodes as real processes, against `gridloop plant` and a real broker."""

import fcntl
import json
import os
import re
import signal
import socket
import subprocess
import sys

import pytest

from support.bench import Bench, gridloop, until
from support.designs import SIX, TRIO


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path, TRIO) as bench:
        yield bench


def test_nothing_is_written_without_arm_and_read_only_refuses_orders(bench):
    waiting, reading = bench.node("a"), bench.node("b", "--read-only")
    bench.ticks("b", 10)
    assert [bench.statuses[name].state for name in "ab"] == ["standby", "read-only"]
    assert bench.samples["b"][-1].voltage == pytest.approx(bench.measure("b")[0])
    assert gridloop("start", bench.design_file).returncode == 2
    for order in (["start", "--arm"], ["stop"]):
        result = gridloop(*order, bench.design_file, "--dg", "b")
        assert (result.returncode, "read-only" in result.stdout) == (1, True)
    for node in (waiting, reading):
        node.terminate()
        assert node.wait(30) == 0
    assert [(bench.command(name), bench.is_on(name)) for name in "ab"] == [(48.0, True)] * 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_converter_off_and_the_next_start_free(bench, number):
    node = bench.node("a", "--arm")
    bench.reach("running", "a")
    node.send_signal(number)
    assert node.wait(30) == 0
    assert not bench.is_on("a")
    bench.node("a", "--arm")
    bench.reach("running", "a")
    assert bench.is_on("a")


def test_stop_reports_who_confirmed_and_outlasts_a_restart(bench):
    node = bench.node("a", "--arm")
    bench.node("b", "--arm")
    result = gridloop("stop", bench.design_file, "--timeout", 2)
    assert result.returncode == 1
    assert re.findall(r"^(\w)  (confirmed|NO ANSWER)", result.stdout, re.M) == [
        ("a", "confirmed"),
        ("b", "confirmed"),
        ("c", "NO ANSWER"),
    ]
    assert [bench.is_on(name) for name in "abc"] == [False, False, True]
    node.kill()
    node.wait()
    bench.node("a", "--arm")
    bench.reach("stopped", "a")
    assert gridloop("start", "--arm", bench.design_file, "--dg", "a").returncode == 0
    bench.reach("running", "a")


def test_a_frozen_node_is_caught_by_the_watchdog_and_its_trip_outlasts_a_restart(bench):
    node = bench.node("a", "--arm")
    bench.reach("running", "a")
    node.send_signal(signal.SIGSTOP)
    until(lambda: not bench.is_on("a"), "the watchdog")
    node.send_signal(signal.SIGCONT)
    bench.reach("tripped", "a")
    bench.ticks("a", 5)
    node.kill()
    node.wait()

    bench.node("a", "--arm")
    only_a = bench.design_file, "--dg", "a"
    assert "converter off" in gridloop("start", "--arm", *only_a).stdout
    assert (bench.statuses["a"].state, bench.is_on("a")) == ("tripped", False)
    assert gridloop("reset", *only_a).returncode == 0
    bench.reach("standby", "a")
    assert not bench.is_on("a")
    assert gridloop("start", "--arm", *only_a).returncode == 0
    bench.reach("running", "a")


def test_a_stop_does_not_wait_for_a_long_period(tmp_path):
    slow = TRIO.replace("period = 0.05\nmax_age = 0.25", "period = 4.0")
    with Bench(tmp_path, slow.replace("device_timeout = 2.0", "")) as bench:
        bench.node("a")
        ticks, began = bench.statuses["a"].ticks, bench.statuses["a"].samples[-1].time
        assert gridloop("stop", bench.design_file, "--dg", "a").returncode == 0
        bench.reach("stopped", "a")
        # One more tick than the period accounts for.
        assert bench.statuses["a"].ticks - ticks > (bench.samples["a"][-1].time - began) / 4


def test_a_shutdown_that_the_device_missed_is_made_up_for_at_the_next_start(bench):
    node = bench.node("a", "--arm")
    bench.reach("running", "a")
    bench.plant.kill()
    bench.plant.wait()
    node.terminate()
    assert node.wait(60) == 1
    bench.start_plant()
    bench.node("a")
    until(lambda: not bench.is_on("a"), "the safe state")


def test_a_node_waits_for_its_device_and_trips_once_it_has_lost_it(bench):
    bench.plant.kill()
    bench.plant.wait()
    node = bench.node("a", "--arm")
    bench.ticks("a", 5)
    bench.start_plant()
    bench.reach("running", "a")
    bench.plant.kill()
    bench.reach("tripped", "a")
    assert bench.statuses["a"].reason.startswith("device lost")
    # The rebooted device comes up live, and the latched node switches it off.
    bench.start_plant()
    until(lambda: not bench.is_on("a"), "the safe state")
    node.terminate()
    assert node.wait(30) == 0


def test_a_full_disk_a_stuck_log_and_a_frozen_broker_stop_no_tick(bench):
    unread, log = os.pipe()
    os.write(log, b"x" * fcntl.fcntl(log, fcntl.F_SETPIPE_SZ, 4096))
    bench.node("a", "--arm", "--record", "/dev/full", stderr=log)
    bench.reach("running", "a")
    before = bench.statuses["a"]
    bench.broker._process.send_signal(signal.SIGSTOP)
    for _ in range(40):  # two watchdog periods' worth of commands
        bench.set_command("a", 48.0)
        until(lambda: bench.command("a") != 48.0, "the next command")
    bench.broker._process.send_signal(signal.SIGCONT)
    until(lambda: bench.statuses["a"].ticks > before.ticks + 40, "telemetry")
    assert (bench.statuses["a"].session, bench.is_on("a")) == (before.session, True)
    os.close(unread)
    os.close(log)


def test_a_record_survives_kill_9(bench):
    node = bench.node("a", "--arm", "--record", bench.folder / "a.csv")
    bench.ticks("a", 40)
    node.kill()
    node.wait()
    rows = [line.split(",") for line in (bench.folder / "a.csv").read_text().splitlines()]
    assert {len(row) for row in rows} == {7}
    assert len(rows) - 1 >= bench.statuses["a"].ticks - 1 / 0.05


def test_the_tick_feeds_systemd_and_tuning_options_degrade(bench):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"gridloop-test-{os.getpid()}"
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)
        environment = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
        bench.node("a", "--cpu", 900, "--priority", 1, env=environment)
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1\nWATCHDOG=1"] * 3
    assert "not pinned to CPU 900" in (bench.folder / "a.log").read_text()


def test_an_edited_design_and_a_second_node_are_refused(bench):
    bench.node("a")
    arguments = "--dg", "a", "--arm", "--state-dir", bench.folder
    result = gridloop("node", bench.design_file, *arguments)
    assert (result.returncode, "another node" in result.stderr) == (2, True)
    tree = json.loads(bench.design_file.read_text())
    tree["gain"]["a"]["a"][1] *= 2
    (bench.folder / "edited.json").write_text(json.dumps(tree))
    result = gridloop("node", bench.folder / "edited.json", *arguments)
    assert (result.returncode, "changed since it was verified" in result.stderr) == (1, True)
    assert bench.command("a") == 48.0


@pytest.mark.needs("mosquitto")
def test_on_the_broker_each_node_subscribes_to_exactly_its_neighbours_and_itself(tmp_path):
    with Bench(tmp_path, SIX, "mosquitto", ["log_type subscribe"]) as bench:
        for name in bench.grid.names:
            bench.node(name)
        links, log = json.loads(bench.design_file.read_text())["links"], tmp_path / "broker.log"
        until(lambda: log.read_text().count("/output/") >= 2 * len(links) + 6, "the subscriptions")
    by_client = {}
    for client, topic in re.findall(r"(\S+) 0 (\S+)", log.read_text()):
        if "/status/" not in topic:
            by_client.setdefault(client, set()).add(topic)
    expected = [
        {f"gridloop/six-dg/output/{b if a == name else a}" for a, b in links if name in (a, b)}
        | {f"gridloop/six-dg/output/{name}"}
        for name in bench.grid.names
    ]
    orders = {"gridloop/six-dg/order"}
    assert [topics for topics in by_client.values() if topics != orders] == expected
    assert list(by_client.values()).count(orders) == 6
    assert len(links) <= 7


def test_a_node_loads_nothing_heavy():
    code = "import sys, gridloop.cli.commands.node; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    assert "gridloop.runtime.host.process" in loaded
    assert not {"numpy", "scipy", "cvxpy", "gridloop.design", "gridloop.sim_plant"} & set(loaded)
