"""Experiments on real devices: the backend, and the process that guards the bench."""
