"""Logs that a device has stopped answering, and that it is back."""

import logging
import re

from .bounded_log import BoundedLog
from .errors import DeviceError

_FIGURES = re.compile(r"\d+|\([0-9a-f ]*\)")


class LossLog:
    """A lasting fault is logged once, and again when its cause changes."""

    def __init__(self, logger: logging.Logger, device: object) -> None:
        self._log, self._device = BoundedLog(logger), device
        self.is_settled = True
        """Whether the device answers and the log says so, which leaves `answered` nothing to do."""
        self._cause: str | None = None
        """What is wrong with the device, as last logged but without figures; None if nothing."""

    def lost(self, error: DeviceError) -> None:
        """Note a reading that failed."""
        self.is_settled = False
        cause = _FIGURES.sub("", str(error))
        if cause != self._cause:
            self._cause = cause
            self._log.log(logging.WARNING, str(error))
        self._log.flush()

    def answered(self) -> None:
        """Note a reading that succeeded."""
        if self._cause is not None:
            self._cause = None
            self._log.log(logging.WARNING, f"{self._device}: answers again")
        self._log.flush()
        self.is_settled = not self._log.holds_back

    def close(self) -> None:
        """Log what was held back."""
        self._log.flush(force=True)
