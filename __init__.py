"""Certified control design and a hardware-in-the-loop runtime for DC microgrid testbeds."""

import sys

# Not relative: pytest may load this file by itself, as the root of the checkout.
from gridloop.released_paths import MovedModules  # pyright: ignore[reportMissingImports]

sys.meta_path.append(MovedModules())
