"""Certified control design and a hardware-in-the-loop runtime for DC microgrid testbeds."""
