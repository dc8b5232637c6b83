"""The drivers for SCPI supplies, meters and electronic loads, over TCP or a serial port."""
