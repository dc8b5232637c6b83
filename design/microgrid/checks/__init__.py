"""Everything that `gridloop verify` recomputes from a design, without a solver."""
