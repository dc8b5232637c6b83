import json
import os
import re
import shlex
import shutil
import subprocess

import pytest

from gridloop.configs import load_design, save_design
from gridloop.configs.microgrid.grid import reachable
from gridloop.testbed.broker import free_port
from support.bench import GRIDLOOP, deployed_broker, gridloop, listening, running, until
from support.designs import SIX, TRIO, design_from
from support.namespaces import Site

AWKWARD = '%h $HOME "x"; \\ #'


def deploy(folder, text, *flags):
    save_design(design_from(text), folder / "design.json")
    result = gridloop("deploy", folder / "design.json", "--out", folder / "site", *flags)
    assert result.returncode == 0, result.stderr
    return folder / "site", result


def login(bundle):
    username, password = re.findall(r'"(.*)"', (bundle / "credentials.toml").read_text())[:2]
    return ["-u", username, "-P", password, "--cafile", bundle / "ca.crt"]


def publish(bundle, address, topic, prefix=()):
    """What an independent client is told; MQTT 5 reports a forbidden topic."""
    host, port = address
    command = [
        *prefix,
        "mosquitto_pub",
        "-h",
        host,
        "-p",
        port,
        "-V",
        5,
        "-q",
        1,
        "-t",
        topic,
        "-n",
    ]
    command = list(map(str, command + login(bundle)))
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stderr


def test_a_secret_is_only_in_private_files_of_its_own_bundle(tmp_path):
    site, result = deploy(tmp_path, TRIO)
    files = [path for path in site.rglob("*") if path.is_file()]
    for path in site.glob("*/credentials.toml"):
        password = login(path.parent)[3]
        assert [each for each in files if password in each.read_text()] == [path]
        assert password not in result.stdout + result.stderr
    for path in files:
        secret = re.search("password =|PRIVATE KEY", path.read_text())
        assert not secret or path.stat().st_mode & 0o077 == 0
    assert "listener 8883 127.0.0.1\n" in (site / "broker-1/mosquitto.conf").read_text()
    assert load_design(site / "node-1-a/design.json").seal == design_from(TRIO).seal
    assert gridloop("deploy", tmp_path / "design.json", "--out", site).returncode == 2


@pytest.mark.needs("systemd-analyze", "mosquitto")
def test_systemd_accepts_the_units_and_a_name_stays_one_plain_argument(tmp_path):
    (tmp_path / "venv/bin").mkdir(parents=True)
    (tmp_path / "venv/bin/gridloop").symlink_to(shutil.which("true"))
    site, _ = deploy(tmp_path, TRIO.replace('"a"', json.dumps(AWKWARD)), "--prefix", tmp_path)
    units = sorted(site.glob("*/*.service"))
    check = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), check.returncode) == (4, 0), check.stderr
    assert "gridloop" not in check.stderr
    words = shlex.split(re.search(r"ExecStart=(.*)", units[1].read_text())[1])
    assert f"--dg={AWKWARD.replace('%', '%%').replace('$', '$$')}" in words
    assert "--arm" not in words


@pytest.mark.needs("mosquitto", "mosquitto_pub")
def test_only_the_operator_gives_orders_and_a_node_publishes_only_as_itself(tmp_path):
    address = "127.0.0.1", free_port()
    site, _ = deploy(tmp_path, f"{TRIO}\n[broker]\nport = {address[1]}\n")
    with deployed_broker(site / "broker-1"):
        until(lambda: listening(address[1]), "the broker")
        allowed = {
            (bundle, topic): not publish(site / bundle, address, f"gridloop/trio/{topic}")
            for bundle in ("node-1-a", "operator")
            for topic in ("output/a", "output/b", "status/b", "order")
        }
    assert [key for key in allowed if allowed[key]] == [
        ("node-1-a", "output/a"),
        ("operator", "order"),
    ]


def wired_across_hosts(far):
    text = SIX.replace("period = 0.02", "period = 0.05").replace("max_age = 0.1", "max_age = 0.25")
    text = text.replace("[[dg]]", '[[dg]]\ndevice = { host = "10.78.0.20" }')
    for name in far:
        text = text.replace(
            f'name = "{name}"', f'name = "{name}"\nbroker = {{ host = "10.77.0.12" }}'
        )
    return text + '\n[broker]\nhost = "10.77.0.11"\n[limits]\ndevice_timeout = 3.0\n'


def halves(design):
    """The most even split that leaves each side's links connected, the larger side first."""
    links, names = design.links, set(design.grid.names)
    sides = [reachable(cut[0], [link for link in links if link != cut]) for cut in links]
    far = min(sides, key=lambda side: abs(2 * len(side) - len(names)))
    return sorted([sorted(names - far), sorted(far)], key=len, reverse=True)


@pytest.mark.needs("ip", "mosquitto", "mosquitto_pub", "mbpoll")
@pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
def test_a_deployed_bench_shares_through_a_partition_and_refuses_strangers(tmp_path):
    near, far = halves(design_from(wired_across_hosts([])))
    assert len(far) >= 2
    text = wired_across_hosts(far)
    (tmp_path / "grid.toml").write_text(text)
    site, _ = deploy(tmp_path, text, "--prefix", tmp_path / "site")
    grid = design_from(text).grid

    with Site() as hosts:
        hub, plant = hosts.host(11, "left"), hosts.host(20, "left")
        hosts.enter_context(deployed_broker(site / "broker-1", hub))
        hosts.enter_context(deployed_broker(site / "broker-2", hosts.host(12, "right")))
        serve = "plant", tmp_path / "grid.toml", "--host", "10.78.0.20", "--port", 5020
        hosts.enter_context(running([*plant, *GRIDLOOP, *serve]))
        for number, name in enumerate(grid.names, 1):
            unit = next(site.glob(f"node-{number}-*/*.service")).read_text()
            words = shlex.split(re.search(r"ExecStart=(.*)", unit)[1])[1:]
            host = hosts.host(number, "right" if name in far else "left")
            hosts.enter_context(running([*host, *GRIDLOOP, *words, "--state-dir", tmp_path]))

        def operate(*words, credentials=site / "operator/credentials.toml"):
            design = site / "operator/design.json"
            options = "--credentials", credentials, "--timeout", 30
            return gridloop(*words, design, *options, prefix=hub)

        def spread(names):
            poll = shlex.split("mbpoll -1 -q -0 -B -t 3:float -r 2 -o 10 -p 5020 -a 1:6 10.78.0.20")
            amps = re.findall(r"\[2\]:\s+(\S+)", subprocess.check_output(plant + poll, text=True))
            shares = [
                float(current) / each.rated_current
                for current, each in zip(amps, grid.generators, strict=True)
                if each.name in names
            ]
            return 100 * (max(shares) - min(shares))

        until(lambda: operate("start", "--arm").returncode == 0, "all nodes to be armed")
        until(lambda: spread(grid.names) < 0.1, "equal shares")

        hosts.set_cable("down")
        # The load of a stopped generator is the step that each side must share.
        stopped = min(near, key=lambda name: grid.generator(name).rated_current)
        near.remove(stopped)
        assert operate("stop", "--dg", stopped).returncode == 0
        until(lambda: max(spread(near), spread(far)) < 0.1 < 1 < spread(near + far), "two camps")

        hosts.set_cable("up")
        until(lambda: spread(near + far) < 0.1, "the healing")

        good = (site / "operator/credentials.toml").read_text()
        (tmp_path / "other").mkdir()
        stranger = deploy(tmp_path / "other", text)[0] / "operator/ca.crt"
        for wrong, words in (
            (good.replace('password = "', 'password = "x'), "Not authorized"),
            (good.replace("ca.crt", str(stranger)), "CERTIFICATE_VERIFY_FAILED"),
        ):
            (site / "operator/wrong.toml").write_text(wrong)
            result = operate("start", "--arm", credentials=site / "operator/wrong.toml")
            assert (result.returncode, words in result.stderr) == (1, True), result.stderr
        node = next(site.glob(f"node-*-{near[0]}"))
        assert "Not authorized" in publish(node, ("10.77.0.11", 8883), "gridloop/six-dg/order", hub)
        assert operate("stop").returncode == 0
