"""The baseline: the same law on stock pymodbus and aiomqtt, with JSON and asyncio's sleep.

It has no safety checks and no telemetry, and writes its record only when it ends.
Usage: plain_node.py DESIGN NAME RECORD
"""

import asyncio
import json
import signal
import sys
import time
from pathlib import Path

import aiomqtt
from pymodbus.client import AsyncModbusTcpClient

from gridloop.configs import load_design
from gridloop.runtime import DesignedLaw, Output


async def main(design_file: str, name: str, record: Path) -> None:
    design = load_design(design_file)
    grid, law = design.grid, DesignedLaw(design, name)
    generator, period, unit = grid.generator(name), grid.control.period, grid.names.index(name) + 1
    latest: dict[str, tuple[float, Output]] = {}
    rows, stopping = [], asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)

    modbus = AsyncModbusTcpClient(generator.device.host, port=generator.device.port)
    await modbus.connect()
    floats = modbus.DATATYPE.FLOAT32
    loop_registers = [*design.local_gain(name), *design.operating_point(name)]
    await modbus.write_registers(
        2, modbus.convert_to_registers(loop_registers, floats), device_id=unit
    )
    async with aiomqtt.Client(grid.broker.host, grid.broker.port) as mqtt:

        async def listen() -> None:
            async for message in mqtt.messages:
                output = Output(**json.loads(message.payload))
                latest[message.topic.value.removeprefix("plain/")] = time.time(), output

        for neighbour in design.neighbours(name):
            await mqtt.subscribe(f"plain/{neighbour}")
        listener = asyncio.create_task(listen())
        await asyncio.to_thread(record.write_text, "ready\n")
        deadline = time.time()
        while not stopping.is_set():
            deadline += period * max(1, (time.time() - deadline) // period)
            await asyncio.sleep(deadline - time.time())
            began = time.time()
            reply = await modbus.read_input_registers(0, count=5, device_id=unit)
            voltage, current = modbus.convert_from_registers(reply.registers[:4], floats)
            own = Output(voltage, current, current / generator.rated_current, law.consensus)
            await mqtt.publish(f"plain/{name}", json.dumps(own._asdict()))
            fresh = {n: output for n, (at, output) in latest.items() if began - at <= grid.max_age}
            command = law.decide(own, fresh)
            registers = modbus.convert_to_registers(command, floats)
            await modbus.write_registers(0, registers, device_id=unit)
            rows.append((began, voltage, current, command, began - deadline, time.time() - began))
        listener.cancel()
    lines = (f"{','.join(map(str, row))},running\n" for row in rows)
    await asyncio.to_thread(record.write_text, "header\n" + "".join(lines))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2], Path(sys.argv[3])))
