import tomllib

import pytest

from gridloop.configs.errors import InputError
from gridloop.configs.microgrid.grid import load_grid
from gridloop.configs.microgrid.tick_budget import longest_ticks, shortest_period
from gridloop.configs.shipped import shipped
from support.modbus import profile

SUPPLY = shipped("profiles")["scpi-supply"].read_text()
SCPI = 'profile = "scpi-supply", transport = "scpi", host = "192.0.2.1"'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{value}", "{volts}", 'must be read back. Write it as { send = "VOLT {value}"'),
        (', read_back = "VOLT?"', "", "must be read back"),
        ("{current_limit}", "{current_limt}", "Did you mean 'current_limit'?"),
        ("{current_limit}", "{current_limit.real}", "braces only as in"),
        ("OUTP ON", r"OUTP ON\nVOLT 600", "must be one line"),
        ("MEAS:VOLT?", "MEAS:VOLT", "voltage: 'MEAS:VOLT' is no query"),
        ("MEAS:VOLT?", "MEAS:VOLT?;CURR?", "several queries"),
        ('stop = ["OUTP OFF"]', "", "needs a safe state"),
        ('"OUTP?"', '{ query = "OUTP?", equals = "ON" }', "any odd reply would pass for off"),
        ("[scpi]", "[scpi]\nchannels = 2", "does not say which of the 2 channels"),
        ("[scpi]", "write_function = 6\n[scpi]", "'write_function' is for Modbus"),
        ("errors =", "error =", "scpi: unknown key 'error'. Did you mean 'errors'?"),
    ],
)
def test_a_wrong_profile_is_refused_with_its_remedy(old, new, message):
    assert old in SUPPLY
    with pytest.raises(InputError) as error:
        profile(SUPPLY.replace(old, new))
    assert message in str(error.value)


def grid_file(folder, first, second=SCPI + ", port = 2", more=""):
    stage = "filter = { resistance = 0.1, inductance = 0.001, capacitance = 0.001 }"
    text = f'[grid]\nvoltage = 24\n[[bus]]\nname = "main"\n{more}\n'
    for name, keys in ("a", first), ("b", second):
        text += f'[[dg]]\nname = "{name}"\nbus = "main"\nrated_current = 5\n{stage}\n'
        text += f"device = {{ {keys} }}\n"
    assert tomllib.loads(text)
    (path := folder / "grid.toml").write_text(text)
    return load_grid(path)


@pytest.mark.parametrize(
    ("device", "more", "message"),
    [
        ('profile = "scpi-supply"', "", 'speaks SCPI. Add transport = "scpi"'),
        ('transport = "scpi"', "", "speaks Modbus"),
        (SCPI + ", unit = 2", "", "With SCPI, give channel"),
        (SCPI + ", channel = 2", "", "has channels = 1"),
        (SCPI + ", port = 2", "", "a and b both command 192.0.2.1:2. Give each"),
        (SCPI.replace("supply", "load"), "", "Name it under 'load_device'"),
        (SCPI, f"load_device = {{ {SCPI}, port = 3 }}", "main, load_device: .* not an electronic"),
        (SCPI, f"load_device = {{ {SCPI.replace('supply', 'load')} }}", "also the device of a"),
    ],
)
def test_wrong_wiring_is_refused_with_its_remedy(tmp_path, device, more, message):
    with pytest.raises(InputError, match=message):
        grid_file(tmp_path, device, more=more)


def test_the_period_allows_for_each_query_and_pause(tmp_path):
    assert shortest_period(grid_file(tmp_path, SCPI)) == 0.11  # five queries of 20 ms, and a tenth
    channels = [f'profile = "siglent-spd3303x", transport = "scpi", channel = {k}' for k in (1, 2)]
    grid = grid_file(tmp_path, *channels)
    # Each channel asks eight queries of 0.1 s, and sends nine lines that are 0.02 s apart.
    assert 2 * (0.8 + 0.18) * 1.1 <= shortest_period(grid) <= 2.3
    assert min(longest_ticks(grid).values()) > 16 * 0.6
