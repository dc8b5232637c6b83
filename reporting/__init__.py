"""Seeing a run: the report, the live monitor, the status table and the recorder."""
