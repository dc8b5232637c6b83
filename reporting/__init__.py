"""Reports of runs, and the live view."""
