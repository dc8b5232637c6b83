"""The simulator's SCPI side: instruments that take the lines of any profile."""
