"""A driver that the user writes, and the thread that it runs in."""
