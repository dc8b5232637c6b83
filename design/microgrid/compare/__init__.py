"""The design methods side by side."""
