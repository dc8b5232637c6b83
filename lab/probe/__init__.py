"""`gridloop probe`: checks a bench's devices, and measures how slow they are."""
