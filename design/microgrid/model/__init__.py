"""The grid as matrices: its circuit, its equilibrium, and the loop as the nodes sample it."""
