"""The references: weights, a battery's charge, and the ramps to set-points."""
