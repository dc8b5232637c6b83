"""`gridloop export`: checks the firmware's sample rate, and writes the folder of C files."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..configs.designs.design_file import Design
from ..configs.errors import GridloopError
from ..configs.microgrid.grid_tables import Firmware
from ..configs.parsing.files import claim_folder, write_atomically
from .constants import MAX_NEIGHBOURS, constants_source
from .vectors import vectors_source

SOURCES = Path(__file__).parent / "c"


def write_firmware(
    design: Design, firmware: Firmware, names: Sequence[str], folder: Path
) -> dict[str, str]:
    """Fill a new or empty folder for these generators. Returns each one's file of constants."""
    files, constants = {path.name: path.read_bytes() for path in SOURCES.iterdir()}, {}
    for name in names:
        if (count := len(design.neighbours(name))) > MAX_NEIGHBOURS:
            raise GridloopError(
                f"{name!r} has {count} neighbours, and firmware has room for {MAX_NEIGHBOURS}. "
                "Export the others with --dg, or design with fewer links."
            )
        # The place makes it unique, and nothing in it means anything to make or a shell.
        stem = f"{design.grid.place(name) + 1}_{re.sub('[^A-Za-z0-9]', '_', name)}"
        constants[name] = f"constants_{stem}.c"
        files[constants[name]] = constants_source(design, name, firmware.sample_period).encode()
        files[f"vectors_{stem}.c"] = vectors_source(design, name).encode()
    claim_folder(folder)
    for file, content in files.items():
        write_atomically(folder / file, content)
    return constants
