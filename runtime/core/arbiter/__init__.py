"""The only code that picks the command, with the invariants that hold for every law."""
