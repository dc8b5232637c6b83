"""Each generator's static gain, and the LMIs that certify it."""
