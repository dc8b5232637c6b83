"""The design method for any linear networked system."""
