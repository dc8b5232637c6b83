"""The view of the grid: who is heard, who is lost, and which links lead round them."""
