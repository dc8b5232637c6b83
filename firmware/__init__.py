"""A design as C for converter firmware. The C is in `c/`; only constants and vectors are made."""
