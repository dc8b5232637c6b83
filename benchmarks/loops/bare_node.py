"""The floor: a tick's bytes over blocking sockets, with no decoding, no law and no checks.

Usage: bare_node.py PLANT_PORT BROKER_PORT UNIT PERIOD PHASE RECORD NAME NEIGHBOUR...
"""

import contextlib
import signal
import socket
import sys
import time
from pathlib import Path


def connect(port: int) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def packet(kind: int, body: bytes) -> bytes:
    size = len(body)
    return bytes([kind, size] if size < 128 else [kind, size % 128 + 128, size // 128]) + body


def topic(name: str) -> bytes:
    text = f"gridloop/bench/output/{name}".encode()
    return len(text).to_bytes(2) + text


def modbus_frames(unit: int) -> tuple[bytes, bytes]:
    """A read of the measurements, and a command of 48 V."""
    return (
        bytes.fromhex(f"0001 0000 0006 {unit:02x} 04 0000 0005"),
        bytes.fromhex(f"0002 0000 000b {unit:02x} 10 0000 0002 04 4240 0000"),
    )


def main() -> None:
    plant, broker = connect(int(sys.argv[1])), connect(int(sys.argv[2]))
    read, write = modbus_frames(int(sys.argv[3]))
    period, phase, record = float(sys.argv[4]), float(sys.argv[5]), Path(sys.argv[6])
    name, *neighbours = sys.argv[7:]
    broker.sendall(packet(0x10, b"\0\4MQTT\4\2\0\0\0\0"))
    broker.sendall(packet(0x82, b"\0\1" + b"".join(topic(each) + b"\0" for each in neighbours)))
    output = packet(0x30, topic(name) + bytes(54 + 12 * len(neighbours)))
    rows, stopping = [], []
    signal.signal(signal.SIGTERM, lambda *_: stopping.append(True))
    record.write_text("ready\n")
    deadline = phase + period * (time.time() // period)
    while not stopping:
        deadline += period * max(1, (time.time() - deadline) // period)
        time.sleep(max(deadline - time.time(), 0))
        began = time.time()
        plant.send(read)
        plant.recv(256)
        broker.send(output)
        with contextlib.suppress(BlockingIOError):
            broker.recv(65536, socket.MSG_DONTWAIT)
        plant.send(write)
        plant.recv(256)
        rows.append((began, began - deadline, time.time() - began))
    lines = (f"{began},0,0,48,{late},{latency},running\n" for began, late, latency in rows)
    record.write_text("header\n" + "".join(lines))


if __name__ == "__main__":
    main()
