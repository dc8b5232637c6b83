"""Opens a device's serial port."""

import serial

from ..configs.hardware.wiring import Connection, os_reason
from .errors import DeviceError


def open_serial(connection: Connection) -> serial.Serial:
    """The port with the connection's line settings. Reading it never waits."""
    line = connection.line
    try:
        return serial.Serial(
            connection.endpoint.serial_port,
            line.baudrate,
            parity=line.parity[0].upper(),
            stopbits=line.stop_bits,
            timeout=0,
        )
    except Exception as error:  # pyserial lets termios.error and others through
        raise DeviceError(f"cannot open the serial port ({os_reason(error)})") from None
