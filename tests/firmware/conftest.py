import pytest

from gridloop.configs.microgrid.grid_tables import Firmware
from support.compiled import build
from support.designs import TRIO, design_from


@pytest.fixture(scope="session")
def trio_libraries(tmp_path_factory):
    """The trio's firmware for 4 kHz."""
    return build(design_from(TRIO), Firmware(1 / 4000), tmp_path_factory.mktemp("trio"))
