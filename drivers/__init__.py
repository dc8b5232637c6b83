"""A node's ways to the world: its devices, and the MQTT broker."""
