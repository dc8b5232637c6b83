"""Scenarios, and the run folders and figures that they give."""
