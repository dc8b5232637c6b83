"""The simulated converters as Modbus devices: frames, requests and registers."""
