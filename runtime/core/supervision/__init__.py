"""Findings short of a trip: oscillation, frozen readings, unequal shares and limits."""
