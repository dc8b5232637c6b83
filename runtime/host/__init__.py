"""A node as a process: its clock, its storage and its connections."""
