"""A driver that the user writes, and the rules that gridloop keeps round it."""
