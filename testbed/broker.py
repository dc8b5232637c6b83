"""A real MQTT broker on loopback: Mosquitto where it is on the PATH, else amqtt."""

import asyncio
import contextlib
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import IO, Literal

from ..configs.errors import GridloopError

HOST = "127.0.0.1"
BrokerKind = Literal["mosquitto", "amqtt"]

_START_TIMEOUT = 30.0
_ATTEMPTS = 5


def free_port() -> int:
    """A free port below the range for outgoing connections, which could take it in an outage."""
    while True:
        port = random.SystemRandom().randrange(12000, 32000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port


class LocalBroker:
    """A broker process on loopback, which keeps its port from one start to the next."""

    def __init__(self, kind: BrokerKind | None = None, log: IO[bytes] | None = None) -> None:
        self.kind = kind or ("mosquitto" if shutil.which("mosquitto") else "amqtt")
        self.port = 0
        self._log = log
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def crashed(self) -> bool:
        """Whether it has ended without `stop`."""
        return self._process is not None and self._process.poll() is not None

    def start(self, *settings: str) -> None:
        """Returns once it accepts connections. `settings` are more lines for Mosquitto."""
        for _ in range(_ATTEMPTS):
            port = self.port or free_port()
            if self._launch(port, settings):
                self.port = port
                return
            self.stop()
        raise GridloopError(f"the broker ({self.kind}) did not start. See its log.")

    def stop(self) -> None:
        """Kill the broker, if it runs."""
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def _launch(self, port: int, settings: tuple[str, ...]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-P", "-m", __name__, str(port)]
            if self.kind == "mosquitto":
                path = Path(folder) / "mosquitto.conf"
                lines = f"listener {port} {HOST}", "allow_anonymous true", "set_tcp_nodelay true"
                path.write_text("\n".join([*lines, *settings, ""]))
                command = ["mosquitto", "-c", str(path)]
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=self._log
            )
            deadline = time.monotonic() + _START_TIMEOUT
            while not self.crashed and time.monotonic() < deadline:
                with contextlib.suppress(OSError), socket.create_connection((HOST, port), 1):
                    return True
                time.sleep(0.01)
        return False


async def _serve_amqtt(port: int) -> None:
    from amqtt.broker import Broker

    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve_amqtt(int(sys.argv[1])))
