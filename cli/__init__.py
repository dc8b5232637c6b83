"""The command line."""

INTERRUPTED = 130
"""The exit status after Ctrl-C, as shells give it."""
TYPED = "gridloop.typed"
"""The key, in click's `meta`, of when the command began, before its slow imports."""
