"""Offline synthesis and verification."""
