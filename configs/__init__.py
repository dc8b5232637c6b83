"""Schemas and readers of the files that users keep, and the shipped examples of each."""
