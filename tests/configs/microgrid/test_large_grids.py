"""More generators than one Modbus line can address."""

import pytest

from gridloop.configs.errors import GridloopError, InputError
from gridloop.configs.microgrid.devices import connections
from gridloop.configs.microgrid.grid import load_grid
from gridloop.design import design_grid
from gridloop.lab.starter import write_starter


def chain(tmp_path, count, device=lambda k: ""):
    text = "[grid]\nvoltage = 48\n"
    for k in range(1, count + 1):
        text += f'[[dg]]\nname = "g{k}"\nrated_current = 10\ndevice = {{ {device(k)} }}\n'
        text += "filter = { resistance = 0.1, inductance = 0.001, capacitance = 0.001 }\n"
    for k in range(1, count):
        text += f'[[line]]\nbetween = ["g{k}", "g{k + 1}"]\nresistance = 0.5\n'
    (path := tmp_path / "grid.toml").write_text(text)
    return load_grid(path)


def test_the_simulators_default_address_goes_on_at_the_next_port(tmp_path):
    grid = chain(tmp_path, 500)
    addresses = [str(connections(grid, name)[0]) for name in grid.names]
    assert len(set(addresses)) == 500
    assert addresses[246:248] == ["127.0.0.1:5020 unit 247", "127.0.0.1:5021 unit 1"]


@pytest.mark.parametrize(
    "device",
    [
        lambda k: 'host = "192.0.2.1"',
        lambda k: "port = 6000",
        lambda k: 'transport = "rtu", serial_port = "/dev/ttyUSB0"',
        lambda k: f'transport = "rtu", serial_port = "/dev/ttyUSB0", unit = {k}',
    ],
)
def test_one_line_holds_247_devices(tmp_path, device):
    assert len(chain(tmp_path, 247, device).names) == 247
    with pytest.raises(InputError, match=r"grid\.toml: g248: .* at most 247 devices"):
        chain(tmp_path, 248, device)


def test_the_default_design_refuses_a_large_grid_and_names_the_method_for_it(tmp_path):
    write_starter(tmp_path / "grid.toml", 300)
    with pytest.raises(GridloopError, match=r"300 generators.*--method modular"):
        design_grid(load_grid(tmp_path / "grid.toml"))
