"""Designs from recorded data, in place of the filters and loads of a grid file."""
