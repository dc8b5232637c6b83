"""Shows a simulated converter through the registers of any profile."""

from collections.abc import Callable, Mapping

from ...configs.hardware.profile import LOCAL_LOOP, MEASURED, STATUS
from ...configs.hardware.registers import Quantity
from ...configs.hardware.signals import LocalLoop
from ...configs.hardware.wiring import Connection
from ...drivers.modbus.codec import cells_of
from ..interface import PlantConverter

_SET = ("command", "output", *LOCAL_LOOP)
_LOOP_FIELDS = tuple(zip(LOCAL_LOOP, LocalLoop._fields, strict=True))
_LOOP_NAMES = frozenset(LOCAL_LOOP)
_LARGEST_VALUE = 1e30


class RegisterMap:
    """One profile's registers in front of one converter."""

    def __init__(
        self,
        connection: Connection,
        converter: PlantConverter,
        quantities: Mapping[Quantity, float],
        *,
        is_meter: bool,
    ) -> None:
        self.profile = profile = connection.profile
        self.cells = cells_of(profile, connection.endpoint.address_offset)
        self.writable = set() if is_meter else profile.written | {"output"}
        self._converter = converter
        self._feeds = {write.register for write in profile.heartbeat} or {"command"}
        switched = [write.value for write in profile.start if write.register == "output"]
        self._on = next((value for value in switched if not isinstance(value, str)), 1)
        self._off = profile.output_off
        self._sensors = [self.cells[name] for name in MEASURED if name in self.cells]
        self._flags = [self.cells[name] for name in STATUS if name in self.cells]
        self._status: tuple[object, ...] = ()
        signs = {cell.register.sign_from for cell in self._sensors}
        self._charge = self.cells["charge"] if profile.gives_charge else None
        self._sensed = {*MEASURED, *STATUS, "charge", *signs}

        factors = {register.scale_from for register in profile.registers}
        for cell in sorted(self.cells.values(), key=lambda cell: len(cell.sources)):
            value, expect = cell.register.simulated, cell.register.expect
            if value is None:
                value = expect[0] if expect else float(cell.name in factors)
            cell.saturate(quantities[value] if isinstance(value, str) else value)

    def updates_for(self, names: set[str]) -> list[Callable[[], None]]:
        """The functions that bring the named registers up to date."""
        wanted = ((self._measure, self._sensed), (self._show_setting, _SET))
        return [update for update, covered in wanted if not names.isdisjoint(covered)]

    def apply(self, written: Mapping[str, float]) -> None:
        """Pass written values on to the converter.

        Raises ValueError, before anything changes, for a value that firmware would refuse.
        """
        converter = self._converter
        for name, value in written.items():
            if not abs(value) < _LARGEST_VALUE or (name == "watchdog" and value < 0):
                raise ValueError(name)
        if not _LOOP_NAMES.isdisjoint(written):
            loop = {field: written[name] for name, field in _LOOP_FIELDS if name in written}
            present = converter.setting().local_loop
            assert present
            converter.set_local_loop(present._replace(**loop))
        if "command" in written:
            converter.set_command(written["command"])
        if "watchdog" in written:
            converter.set_watchdog(written["watchdog"])
        if "output" in written:
            self._switch(written["output"] != self._off)
        elif "command" in written and "output" not in self.cells:
            self._switch(True)
        if not self._feeds.isdisjoint(written):
            converter.feed_watchdog()

    def _switch(self, on: bool) -> None:
        self._converter.set_enabled(on)
        if on and self.profile.fixed_watchdog:
            self._converter.set_watchdog(self.profile.fixed_watchdog)

    def _measure(self) -> None:
        reading = self._converter.measure()
        for cell in self._sensors:
            value = getattr(reading, cell.name)
            if cell.register.sign_from:
                cell.sources[cell.register.sign_from].saturate(value < 0)
            cell.saturate(value)
        if self._charge and reading.charge is not None:
            self._charge.saturate(reading.charge)
        if (status := reading[2:4]) != self._status:
            self._status = status
            for cell in self._flags:
                cell.saturate(bool(getattr(reading, cell.name)))

    def _show_setting(self) -> None:
        enabled, command, loop = self._converter.setting()
        values = (command, self._on if enabled else self._off, *(loop or ()))
        for name, value in zip(_SET, values, strict=False):
            if name in self.cells and value is not None:
                self.cells[name].saturate(value)
