"""Certified control design and a hardware-in-the-loop runtime for DC microgrid testbeds."""

import sys

from .released_paths import MovedModules

sys.meta_path.append(MovedModules())
