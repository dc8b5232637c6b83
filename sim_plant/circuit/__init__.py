"""The equations of the true circuit, and their solution in time."""
