"""A node's ways to the world: its devices, and the MQTT broker.

The names here are all that a driver of your own needs.
"""

from ..configs.hardware.signals import Reading, Setting
from .errors import DeviceError, RefusedError
from .own.base import DriverSetup, OwnDriver

__all__ = ["DeviceError", "DriverSetup", "OwnDriver", "Reading", "RefusedError", "Setting"]
