"""Devices apart from any grid: their profiles, their wiring, and the values that they pass."""
