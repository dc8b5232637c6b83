"""The plant's own process in a run: Modbus on one side, the testbed's requests on the other."""

import asyncio
import gc

import msgspec

from ..runtime.host.clock import Clock
from ..runtime.host.supervisor import read_requests, respond
from ..runtime.host.system import run_on_fastest_loop, until_one_ends
from ..sim_plant.server import serve
from ..sim_plant.standalone import follower
from .backend import PlantRequest, PlantSetup
from .plant_host import PlantHost


async def _serve(requests: asyncio.Queue[bytes]) -> None:
    setup = msgspec.json.decode(await requests.get(), type=PlantSetup)
    host = PlantHost(setup.grid, setup.effects, setup.seed, setup.off)
    clock = Clock(setup.time_scale) if setup.time_scale else None
    origin = clock.now() if clock else 0.0
    host.plant.response_latency /= setup.time_scale or 1.0

    sync = follower(host.plant, lambda: clock.now() - origin) if clock else lambda: None
    decoder = msgspec.json.Decoder(PlantRequest)
    async with serve(host.plant, setup.grid, sync, paced=clock is not None) as wired:
        gc.freeze()
        respond(wired)
        while True:
            request = decoder.decode(await requests.get())
            sync()
            respond(host.answer(request, origin))


async def _main() -> None:
    requests: asyncio.Queue[bytes] = asyncio.Queue()
    await until_one_ends(read_requests(requests.put_nowait), _serve(requests))


if __name__ == "__main__":
    run_on_fastest_loop(_main())
