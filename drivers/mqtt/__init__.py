"""The connection to the MQTT broker, and the messages that travel over it."""
