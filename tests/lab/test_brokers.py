"""A large grid is spread over brokers, and their bridges carry each message once."""

import asyncio
import contextlib
from collections import Counter

import pytest
from msgspec.structs import replace

from gridloop.configs.errors import InputError
from gridloop.configs.hardware.credentials import load_credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.drivers.mqtt.link import Link
from gridloop.lab.brokers import bridges, clients, messages_per_tick, parse_broker, spread
from gridloop.lab.deploy import deploy, deployment_notes
from gridloop.testbed.broker import free_port
from support.bench import deployed_broker
from support.designs import TRIO, grid_from
from support.random_grids import large_grid


def sizes(grid):
    return {(broker.host, broker.port): len(names) for broker, names in clients(grid).items()}


def test_only_a_large_grid_is_spread_unasked():
    assert sizes(spread(grid_from(large_grid(250)))) == {("127.0.0.1", 8883): 250}
    assert sizes(spread(grid_from(large_grid(252)))) == {
        ("127.0.0.1", port): 84 for port in (8883, 8884, 8885)
    }


def test_a_load_beyond_a_broker_is_warned_of():
    grid = spread(grid_from(large_grid(252)))
    # Every output comes in. Its own 84 go back to their nodes, and over two bridges.
    assert messages_per_tick(grid, None) == 252 + 3 * 84
    for period, warned in (0.01, True), (0.1, False):
        timed = replace(grid, control=replace(grid.control, period=period))
        assert ("Warning" in "".join(deployment_notes(timed, None))) == warned


def test_a_generator_keeps_its_own_broker_and_a_small_grid_has_one_hub():
    own = TRIO.replace('name = "a"', 'name = "a"\nbroker = { host = "192.0.2.1" }')
    grid = spread(grid_from(own), [parse_broker("[2001:db8::2]:9000")])
    assert [grid.broker_of(name).host for name in "abc"] == [
        "192.0.2.1",
        "127.0.0.1",
        "2001:db8::2",
    ]
    assert [each.target for each in bridges(grid)] == [grid.broker] * 2


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (["127.0.0.1"], "the grid's own"),
        (["far", "far:1883"], "twice"),
        (["x", "y", "z"], "too few"),
        (["far:http"], "port"),
        (["far:70000"], "port"),
        (["two words"], "host"),
    ],
)
def test_brokers_that_cannot_work_are_refused(given, words):
    with pytest.raises(InputError, match=f"--broker.*{words}"):
        spread(grid_from(TRIO), [*map(parse_broker, given)])


@pytest.mark.needs("mosquitto")
def test_a_mesh_carries_outputs_orders_and_status_once_and_outlives_the_first_broker(tmp_path):
    hub, *further = (Broker(port=free_port()) for _ in range(3))
    grid = spread(replace(grid_from(large_grid(252)), broker=hub), further)
    deploy(grid, None, tmp_path, "/opt/gridloop", None)
    assert (tmp_path / "node-9-dg9/grid.json").samefile(tmp_path / "operator/grid.json")
    nodes, heard, links = ("dg1", "dg100", "dg252"), Counter(), {}

    def connect(name, folder, broker, *topics):
        def receive(topic, payload):
            heard[name, topic.removeprefix("gridloop/large/"), payload] += 1

        login = load_credentials(tmp_path / folder / "credentials.toml")
        links[name] = Link(broker, login, [f"gridloop/large/{each}" for each in topics], receive)
        return links[name].kept()

    async def until_heard(routes, mark):
        """Repeat each message until it has come, as bridges take a moment to connect."""
        for attempt in range(1200):
            payload = f"{mark}{attempt}".encode()
            for sender, topic in {route[:2] for route in routes}:
                links[sender].publish(f"gridloop/large/{topic}", payload)
            await asyncio.sleep(0.05)
            came = {key[:2] for key in heard if key[2].startswith(mark.encode())}
            if came >= {(receiver, topic) for _, topic, receiver in routes}:
                return
        pytest.fail(f"only {came} came")

    async def trial(first):
        async with contextlib.AsyncExitStack() as stack:
            for name in nodes:
                where = f"node-{name[2:]}-{name}", grid.broker_of(name)
                await stack.enter_async_context(connect(name, *where, "output/+", "order"))
            watching = connect("operator", "operator", grid.broker, "status/+", "reply/+")
            await stack.enter_async_context(watching)
            outputs = [(one, f"output/{one}", other) for one in nodes for other in nodes]
            orders = [("operator", "order", name) for name in nodes]
            back = [(n, f"{each}/{n}", "operator") for n in nodes for each in ("status", "reply")]
            for mark in "ab":
                await until_heard(outputs + orders + back, mark)
            first.kill()
            first.wait()
            await until_heard([route for route in outputs if "dg1" not in route], "c")

    with contextlib.ExitStack() as stack:
        brokers = [stack.enter_context(deployed_broker(tmp_path / f"broker-{k}")) for k in "123"]
        asyncio.run(trial(brokers[0]))
    assert set(heard.values()) == {1}
