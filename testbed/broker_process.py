"""The process that starts a run's broker, stops it for an outage, and ends it with the run."""

import asyncio
import sys

import msgspec

from ..runtime.host.supervisor import read_requests, respond
from ..runtime.host.system import on_shutdown_signal, run_on_fastest_loop, until_one_ends
from .backend import BrokerSetup, NetworkFaults
from .broker import HOST, LocalBroker
from .lossy_relay import LossyRelay


async def _serve(requests: asyncio.Queue[bytes], broker: LocalBroker) -> None:
    setup = msgspec.json.decode(await requests.get(), type=BrokerSetup)
    host, port = (setup.address.host, setup.address.port) if setup.address else (HOST, 0)
    relayed = setup.lossy or host not in (HOST, "localhost")
    broker.port = 0 if relayed else port
    broker.start()
    relay, online = LossyRelay(broker.port, setup.seed, setup.grid), True
    respond(await relay.listen(host, port) if relayed else broker.port)
    while True:
        faults = msgspec.json.decode(await requests.get(), type=NetworkFaults)
        if faults.online != online:
            online = faults.online
            broker.start() if online else broker.stop()
        relay.faults = faults
        respond(None)


async def _watch(broker: LocalBroker) -> None:
    while not broker.crashed:  # noqa: ASYNC110
        await asyncio.sleep(0.2)


async def _main() -> bool:
    broker, shutdown = LocalBroker(), asyncio.Event()
    requests: asyncio.Queue[bytes] = asyncio.Queue()
    on_shutdown_signal(shutdown.set)
    try:
        jobs = read_requests(requests.put_nowait), _serve(requests, broker), _watch(broker)
        await until_one_ends(*jobs, shutdown.wait())
        return broker.crashed
    finally:
        broker.stop()


if __name__ == "__main__" and run_on_fastest_loop(_main()):
    sys.exit("the broker ended by itself")
