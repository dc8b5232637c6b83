"""The baseline's plant: gridloop's physics behind the stock pymodbus server.

Usage: plain_plant.py DESIGN PORT
"""

import asyncio
import struct
import sys
import time
from functools import partial

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gridloop.configs import load_design
from gridloop.configs.hardware.signals import LocalLoop
from gridloop.sim_plant.plant import Plant


async def main(design_file: str, port: int) -> None:
    plant, origin = Plant(load_design(design_file).grid), time.monotonic()

    async def act(
        index: int, _function: int, _first: int, address: int, _count: int, held: list, new: list
    ) -> None:
        plant.advance(time.monotonic() - origin)
        converter = plant.converters[index]
        if not new:
            held[:4] = struct.unpack(">4H", struct.pack(">2f", *converter.measure()[:2]))
            return
        values = struct.unpack(f">{len(new) // 2}f", struct.pack(f">{len(new)}H", *new))
        if address == 0:
            converter.set_command(*values)
        else:
            converter.set_local_loop(LocalLoop(*values))

    devices = [
        SimDevice(
            index + 1,
            [SimData(0, count=16, values=0, datatype=DataType.REGISTERS)],
            action=partial(act, index),
        )
        for index in range(len(plant.converters))
    ]
    await ModbusTcpServer(devices, address=("127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
