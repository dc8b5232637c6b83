"""Modbus devices and the MQTT link."""
