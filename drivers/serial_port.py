"""A device's serial port."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress

import serial

from ..configs.hardware.wiring import Connection, os_reason
from .errors import DeviceError

_MOST_BYTES = 4096  # in one read


class SerialPort:
    """The `Transport` for a serial line. Neither reading nor writing it ever waits."""

    def __init__(
        self, connection: Connection, receive: Callable[[bytes], None], lost: Callable[[], None]
    ) -> None:
        self._connection, self._receive, self._lost = connection, receive, lost
        self._port: serial.Serial | None = None
        self.heard = False

    @property
    def is_open(self) -> bool:
        return self._port is not None

    async def open(self) -> None:
        line = self._connection.line
        try:
            self._port = serial.Serial(
                self._connection.endpoint.serial_port,
                line.baudrate,
                parity=line.parity[0].upper(),
                stopbits=line.stop_bits,
                timeout=0,
            )
        except Exception as error:  # pyserial lets termios.error and others through
            raise DeviceError(f"cannot open the serial port ({os_reason(error)})") from None

    def begin_turn(self, has_turn: Callable[[], bool], *, afresh: bool = False) -> None:
        if not (port := self._port):
            return
        if afresh:
            try:
                # pyserial applies all line settings again when one is assigned.
                port.baudrate = self._connection.line.baudrate
                port.reset_input_buffer()
            except Exception as error:
                raise self._fail(error) from None
        asyncio.get_running_loop().add_reader(port.fileno(), self._read, port, has_turn)

    def end_turn(self) -> None:
        if self._port:
            asyncio.get_running_loop().remove_reader(self._port.fileno())

    def write(self, data: bytes) -> None:
        if not self._port:
            raise self.closed_error()
        try:
            if os.write(self._port.fileno(), data) < len(data):
                raise OSError("its output is blocked")
        except OSError as error:
            raise self._fail(error) from None

    def closed_error(self) -> DeviceError:
        return DeviceError("the serial port failed, as when its adapter is unplugged")

    def close(self) -> None:
        self.end_turn()
        if self._port:
            with suppress(OSError):
                self._port.close()
            self._port = None

    abort = close

    def sever(self) -> None:
        """A port can be opened a second time, so nothing needs freeing."""

    def _read(self, port: serial.Serial, has_turn: Callable[[], bool]) -> None:
        if not has_turn():
            self.end_turn()
            return
        try:
            data = port.read(_MOST_BYTES)
        except OSError:
            self.close()
            self._lost()
        else:
            self.heard = True
            self._receive(data)

    def _fail(self, error: Exception) -> DeviceError:
        self.close()
        return DeviceError(f"the serial port failed ({os_reason(error)})")
