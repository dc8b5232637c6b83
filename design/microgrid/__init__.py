"""The design method applied to a DC microgrid."""
