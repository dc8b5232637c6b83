"""Grid physics, and Modbus servers in front of it."""
