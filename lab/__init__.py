"""Commissioning, operating and deploying a real bench."""
