"""The driver for Modbus devices, over TCP, a serial line or a gateway."""
