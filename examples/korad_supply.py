"""A driver of your own: a Korad KA3005P or Tenma supply, whose commands have no line ends.

    device = { driver = "korad_supply.py:KoradSupply", options = { port = "/dev/ttyACM0" }, refresh = 1.0, response_time = 0.4 }

Its commands are libsigrok's, and it has never been tried on the device. A tick is five commands,
80 ms apart, so give it a period of 0.5 s. The node keeps its limits and trips round it.
"""  # noqa: E501

import time

import serial

from gridloop.drivers import DeviceError, DriverSetup, OwnDriver, Reading, RefusedError, Setting

CONSTANT_VOLTAGE, OUTPUT_ON = 0x01, 0x40  # bits of the status byte


class KoradSupply(OwnDriver):
    def __init__(self, setup: DriverSetup) -> None:
        super().__init__(setup)
        self.pause = setup.options.get("pause", 0.08)  # it drops a command that comes early
        self.port = serial.Serial(setup.options["port"], 9600, timeout=setup.timeout / 4)

    def read(self) -> Reading:
        voltage, current = float(self.ask("VOUT1?", 5)), float(self.ask("IOUT1?", 5))
        status = self.ask("STATUS?", 1)[0]
        on = bool(status & OUTPUT_ON)
        return Reading(voltage, current, limited=on and not status & CONSTANT_VOLTAGE, enabled=on)

    def read_setting(self) -> Setting:
        on = bool(self.ask("STATUS?", 1)[0] & OUTPUT_ON)
        return Setting(on, float(self.ask("VSET1?", 5)))

    def write(self, set_point: float) -> None:
        self.set("VSET1", f"{set_point:05.2f}")

    def switch_on(self) -> None:
        self.set("ISET1", f"{self.setup.current_limit:.3f}")
        self.send("OUT1")

    def switch_off(self) -> None:
        self.send("OUT0")

    def close(self) -> None:
        self.port.close()

    def send(self, command: str) -> None:
        time.sleep(self.pause)
        self.port.reset_input_buffer()  # so that a late reply is not taken for the next one
        self.port.write(command.encode())

    def ask(self, query: str, size: int) -> bytes:
        self.send(query)
        if len(reply := self.port.read(size)) < size:
            raise DeviceError(f"{query} got {reply!r}, and not {size} bytes")
        return reply

    def set(self, name: str, value: str) -> None:
        """The supply doesn't answer a setting, so it is read back."""
        self.send(f"{name}:{value}")
        if (held := float(self.ask(f"{name}?", 5))) != float(value):
            raise RefusedError(f"{name}:{value} was not taken: it holds {held}")
