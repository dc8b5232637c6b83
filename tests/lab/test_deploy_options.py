"""What `deploy` writes works for each of its options, or it says why not."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from msgspec.structs import replace

from gridloop.configs.errors import InputError
from gridloop.configs.hardware.wiring import Broker, Endpoint
from gridloop.configs.microgrid.grid import Control
from gridloop.lab.deploy import deploy, deployment_notes
from gridloop.testbed.broker import free_port
from support.bench import running, until
from support.modbus import grid_of

# Addresses that are set aside for documentation. They are only written, never contacted.
HUB, FAR, HUB6 = "192.0.2.11", "192.0.2.12", "2001:db8::11"


def grid_with(host=HUB, far=None, port=1883, **wiring):
    grid = grid_of(Endpoint(port=1, **wiring), Endpoint(port=2))
    second = replace(grid.generators[1], broker=far and Broker(far))
    return replace(grid, broker=Broker(host, port), generators=(grid.generators[0], second))


@pytest.fixture
def written(tmp_path):
    """Deploys, and gives a function from a file's pattern and a key to that key's values."""

    def write(grid, prefix="/opt/gridloop", listen=None):
        deploy(grid, None, tmp_path / "site", prefix, listen)
        return lambda pattern, key: [
            value
            for path in sorted(tmp_path.glob(f"site/{pattern}"))
            for value in re.findall(rf"^{key}[= ](.*)$", path.read_text(), re.MULTILINE)
        ]

    return write


@pytest.mark.parametrize(
    ("keys", "listen", "listeners", "note"),
    [
        ({}, None, [f"8883 {HUB}"], None),
        ({"host": HUB6}, "::", ["8883 ::"], None),
        ({"host": "localhost"}, None, ["8883 localhost"], "on the broker's machine"),
        ({"host": "127.0.0.1"}, "0.0.0.0", ["8883 0.0.0.0"], "on the broker's machine"),
        ({"host": "bench-pc"}, None, ["8883"], "every address"),
        ({"host": "bench-pc"}, HUB, [f"8883 {HUB}"], None),
        ({}, "bench-pc", ["8883 bench-pc"], "may resolve to a loopback"),
        ({}, "127.0.0.1", ["8883 127.0.0.1"], "is a loopback address"),
        ({}, FAR, [f"8883 {FAR}"], "forward its port"),
        ({"far": FAR}, None, [f"8883 {HUB}", f"8883 {FAR}"], "Nagle"),
        ({"far": FAR}, "0.0.0.0", ["8883 0.0.0.0"] * 2, "Nagle"),
    ],
)
def test_listeners_and_what_is_said_of_them(written, keys, listen, listeners, note):
    grid = grid_with(**keys)
    assert written(grid, listen=listen)("*/mosquitto.conf", "listener") == listeners
    notes = deployment_notes(grid, listen)
    assert [note in each for each in notes] == [True] if note else not notes


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ({"far": FAR}, {"listen": HUB}, "one address cannot serve"),
        ({}, {"listen": "::"}, "only IPv6"),
        ({"host": HUB6}, {"listen": "0.0.0.0"}, "only IPv4"),
        ({}, {"listen": f"{HUB}:8883"}, "without a port"),
        ({}, {"listen": "192.0.2.300"}, "give an address"),
        ({}, {"listen": "a\nallow_anonymous true"}, "give an address"),
        ({}, {"listen": "::1%a\nb"}, "give an address"),
        ({}, {"prefix": "/opt/../home/bench"}, "without '..'"),
        ({}, {"prefix": "/var/lib/gridloop/site"}, "the broker's key"),
        ({"host": "fe80::1%eth0"}, {}, "zone"),
        ({"transport": "rtu", "serial_port": "ttyUSB0"}, {}, "absolute path"),
    ],
)
def test_what_cannot_work_is_refused_and_nothing_is_written(
    written, tmp_path, keys, options, words
):
    with pytest.raises(InputError, match=words):
        written(grid_with(**keys), **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("prefix", "hidden"),
    [("/home/bench/x", True), ("/root", True), ("/run/user/7/x", True), ("/homestead", False)],
)
def test_no_unit_hides_its_own_files(written, prefix, hidden):
    values = written(grid_with(), prefix)
    assert values("*/*.service", "ProtectHome") == ["tmpfs" if hidden else "true"] * 3
    shown = [f"{prefix}/broker-1", prefix, prefix] if hidden else []
    assert values("*/*.service", "BindReadOnlyPaths") == shown


def test_each_node_starts_in_a_folder_of_its_own_that_it_may_write(written):
    values = written(grid_with())
    folders = values("node-*/*.service", "WorkingDirectory")
    assert len(set(folders)) == 2
    assert set(folders) < {f"/var/lib/{each}" for each in values("*/*.service", "StateDirectory")}


@pytest.mark.parametrize(("period", "timeout"), [(0.02, 10), (0.02, 60), (10, 0.1)])
def test_systemd_waits_for_a_slow_tick(written, period, timeout):
    values = written(replace(grid_with(timeout=timeout), control=Control(period=period)))
    (watchdog,), (patience,) = (
        values("node-1-*/*.service", key) for key in ("WatchdogSec", "TimeoutSec")
    )
    # Connecting, a read, a write and a stop with its read-back, after a quarter of the time.
    assert int(patience) > int(watchdog) * 0.75 > period + 5 * timeout


def test_a_bridge_never_waits_long_to_reconnect(written):
    (times,) = written(grid_with(far=FAR))("*/mosquitto.conf", "restart_timeout")
    shortest, longest = map(int, times.split())
    assert shortest <= longest <= 2


def test_what_mosquitto_wants_private_is_private_under_any_umask(written, tmp_path):
    before = os.umask(0)
    try:
        values = written(grid_with())
    finally:
        os.umask(before)
    for key in ("acl_file", "password_file", "keyfile"):
        (name,) = values("*/mosquitto.conf", key)
        assert (tmp_path / "site/broker-1" / name).stat().st_mode & 0o777 == 0o600


@pytest.mark.needs("systemd-analyze", "mosquitto")
def test_systemd_accepts_units_in_a_home_folder_and_on_a_low_port(written, tmp_path):
    grid = grid_with(port=443, transport="rtu", serial_port="/home/a b/c:%d/tty")
    values = written(grid, "/home/bench")
    assert values("*/*.service", "AmbientCapabilities") == ["CAP_NET_BIND_SERVICE"]
    units = sorted(tmp_path.glob("site/*/*.service"))
    for unit in units:
        unit.write_text(unit.read_text().replace("/home/bench/venv/bin/gridloop", "true"))
    check = subprocess.run(
        ["systemd-analyze", "verify", *units],
        capture_output=True,
        text=True,
        env=os.environ | {"SYSTEMD_LOG_LEVEL": "debug"},
    )
    assert check.returncode == 0, check.stderr
    shown = set(re.findall(r"BindReadOnlyPaths: (.*):\1:", check.stdout))
    assert shown == {"/home/bench", "/home/bench/broker-1", "/home/a b/c:%d"}


@pytest.mark.needs("mosquitto", "ip", "unshare")
@pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
def test_a_broker_given_by_name_takes_ipv4_and_ipv6(written, tmp_path):
    written(grid_with("bench-pc", port=(port := free_port())))
    folder = tmp_path / "site/broker-1"
    for path in (folder, *folder.iterdir()):
        shutil.chown(path, "mosquitto")
    isolated = ["unshare", "--net", "sh", "-c", "ip link set lo up && exec mosquitto -c *.conf"]
    with running(isolated, cwd=folder) as broker:
        tables = Path(f"/proc/{broker.pid}/net")
        until(lambda: f" {0:08}:{port:04X} " in (tables / "tcp").read_text(), "IPv4")
        until(lambda: f" {0:032}:{port:04X} " in (tables / "tcp6").read_text(), "IPv6")
