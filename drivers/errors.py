"""The ways in which a request to a device can fail."""

from ..configs.errors import GridloopError


class DeviceError(GridloopError):
    """No connection, no reply in time, an exception reply, or a value that doesn't fit."""


class SilenceError(DeviceError):
    """Nothing at all came back in time."""


class TurnedAwayError(DeviceError):
    """The other side refused or closed the TCP connection."""


class RefusedError(DeviceError):
    """The device answered with an exception other than busy, or a value is outside its range."""


class UnsupportedError(RefusedError):
    """The device has no such function, address or value, so asking again is of no use."""


class BusyError(DeviceError):
    """The device has no time for the request now. The same request may succeed later."""


class WithdrawnError(DeviceError):
    """The request was not sent, because a stop overtook it."""
