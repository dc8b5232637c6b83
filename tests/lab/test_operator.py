"""Orders through a real broker that denies, refuses or falls silent."""

import contextlib
import getpass
import json
import select
import socket
import socketserver
import threading
from pathlib import Path

import pytest
from msgspec.structs import replace

from gridloop.configs import load_design, save_design
from gridloop.configs.hardware.wiring import Broker
from support.bench import Bench, gridloop, until
from support.designs import TRIO

pytestmark = pytest.mark.needs("mosquitto")

# Started as root, Mosquitto changes to an account that can't read the test's files.
SAME_USER = f"user {getpass.getuser()}"


def test_the_check_finds_an_access_list_that_grants_a_subscription_and_delivers_nothing(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text(
        "".join(f"topic gridloop/trio/{channel}/+\n" for channel in ("status", "output", "reply"))
        + "topic write gridloop/trio/order\n"
    )
    settings = SAME_USER, f"acl_file {rules}"
    with Bench(tmp_path, TRIO, settings=settings) as bench:
        bench.node("a", "--arm")
        bench.reach("running", "a")
        check = "stop", bench.design_file, "--check", "--dg", "a"
        result = gridloop(*check, "--timeout", 1)
        assert (result.returncode, result.stdout) == (1, "a  NO ANSWER\n")
        assert "access list" in result.stderr

        rules.write_text("topic gridloop/#\n")
        bench.broker.stop()
        bench.broker.start(*settings)
        result = gridloop(*check, "--timeout", 30)
        assert (result.returncode, "a stop would arrive" in result.stdout) == (0, True)
        assert bench.is_on("a")


def test_a_node_and_a_command_say_that_the_broker_refuses_their_subscription(tmp_path):
    name = "mosquitto_dynamic_security.so"
    plugins = [*Path("/usr").glob(f"lib*/{name}"), *Path("/usr").glob(f"lib*/*/{name}")]
    if not plugins:
        pytest.skip("needs Mosquitto's dynamic security plug-in")
    allowed = [
        {"acltype": "subscribePattern", "topic": f"gridloop/trio/{channel}/+", "allow": True}
        for channel in ("status", "output")
    ]
    access = {"publishClientSend": True, "publishClientReceive": True, "subscribe": False}
    rules = {
        "defaultACLAccess": access | {"unsubscribe": True},
        "roles": [{"rolename": "deaf", "acls": allowed}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "deaf"}]}],
        "anonymousGroup": "all",
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    settings = SAME_USER, f"plugin {plugins[0]}", f"plugin_opt_config_file {tmp_path}/rules.json"
    with Bench(tmp_path, TRIO, settings=settings) as bench:
        bench.node("a", "--arm")
        until(lambda: "not even a stop" in str(bench.statuses["a"].alarms), "the node's alarm")
        result = gridloop("reset", bench.design_file)
        assert result.returncode == 1
        assert "refuses the subscription to gridloop/trio/order, gridloop/trio/reply/+" in (
            result.stderr
        )


class Relay(socketserver.ThreadingTCPServer):
    """After `silence`, the connections so far stay open and carry nothing, as behind a NAT."""

    daemon_threads = True

    def __init__(self, broker_port):
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.broker_port, self.epoch, self.silence_after = broker_port, 0, None

    def silence(self):
        self.epoch += 1

    def finish_request(self, request, _address):
        epoch, broker = self.epoch, socket.create_connection(("127.0.0.1", self.broker_port))
        with broker, contextlib.suppress(OSError):
            while True:
                source = select.select([request, broker], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                if self.silence_after and self.silence_after in data:
                    self.silence_after = None
                    self.silence()
                if epoch == self.epoch:
                    (broker if source is request else request).sendall(data)


@pytest.mark.parametrize("end", ["node", "command"])
def test_a_stop_outlasts_a_silent_connection(tmp_path, end):
    with Bench(tmp_path, TRIO) as bench, Relay(bench.broker.port) as relay:
        threading.Thread(target=relay.serve_forever, args=[0.05], daemon=True).start()
        bench.callback(relay.shutdown)
        design, relayed = load_design(bench.design_file), tmp_path / "relayed.json"
        grid = replace(design.grid, broker=Broker(port=relay.server_address[1]))
        save_design(replace(design, grid=grid), relayed)
        bench.node("a", "--arm", file=relayed if end == "node" else None)
        bench.reach("running", "a")
        relay.silence_after = b'"action":"stop"'
        file = relayed if end == "command" else bench.design_file
        result = gridloop("stop", file, "--dg", "a", "--timeout", 30)
        assert (relay.epoch, result.returncode, bench.is_on("a")) == (1, 0, False)
