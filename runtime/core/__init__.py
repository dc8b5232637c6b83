"""A node's decisions. Readings, messages and the time come in; there is no I/O and no clock."""
