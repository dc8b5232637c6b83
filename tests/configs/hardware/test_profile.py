import tomllib

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gridloop.configs.errors import InputError
from gridloop.configs.hardware.profile import Profile, load_profile
from gridloop.configs.hardware.registers import Register
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.devices import check_devices, connections
from gridloop.configs.microgrid.grid import Control
from gridloop.configs.parsing.schema import convert
from gridloop.configs.shipped import shipped
from support.modbus import PLAIN, grid_of, profile


@pytest.mark.parametrize("name", shipped("profiles"))
def test_shipped_profiles_name_their_source_and_survive_a_design_file(name):
    loaded = load_profile(name)
    assert loaded.source
    assert not loaded.tried_on_device
    assert msgspec.json.decode(msgspec.json.encode(loaded), type=Profile) == loaded


def test_what_a_design_needs_to_know():
    def facts(name):
        loaded = load_profile(name)
        return loaded.has_local_loop, loaded.has_watchdog, loaded.command_lag

    assert facts("gridloop-sim") == (True, True, 0)
    assert facts("gridloop-sim-23") == (True, True, 1)
    assert facts("dps5005") == (False, False, 0)


@pytest.mark.parametrize(
    ("notation", "address", "place"),
    [
        ("wire", 40001, ("holding", 40001)),
        ("one-based", 1, ("holding", 0)),
        ("modicon", 40001, ("holding", 0)),
        ("modicon", 30011, ("input", 10)),
        ("modicon", 10002, ("discrete", 1)),
        ("modicon", 403, ("coil", 402)),
        ("modicon", 465536, ("holding", 65535)),
    ],
)
def test_address_notations(notation, address, place):
    assert Register("any", address).locate(notation) == place


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"voltage"', '"voltge"', "Did you mean 'voltage'"),
        ("address = 1,", "adress = 1,", r"'current'.*Did you mean 'address'"),
        ("address = 0,", 'address = 0, type = "float32",', "'voltage' and 'current' overlap"),
        ("address = 2,", 'address = 2, table = "input",', "cannot be written"),
        ("address = 2,", 'address = 8, type = "int32", write_function = 6,', "write it whole"),
        ("address = 2,", 'address = 65535, type = "int32",', "outside the table"),
        ("address = 3", "address = 3, bit = 2", "written whole"),
        ("address = 1,", "address = 1, bit = 16,", "no bit 16"),
        ("address = 1,", 'address = 1, scale_from = "nominal",', "no register 'nominal'"),
        ("address = 1,", 'address = 1, scale_from = "current",', "one step only"),
        ("address = 1,", "address = 1, constant = true,", "Remove constant"),
        ("scale = 0.01", "scale = 0", "scale is 0"),
        ("scale = 0.01", "scale = nan", "finite"),
        ("baudrate = 115200", 'notation = "one-based"', "outside the table"),
        ('stop = [{ register = "output", value = 0 }]', "", "needs a safe state"),
        ("value = 0", 'value = "toggle"', "only a heartbeat"),
        ("register = [", 'register = [{ name = "watchdog", address = 9 },', "nothing arms"),
        ("register = [", 'register = [{ name = "current_gain", address = 9 },', "go together"),
        ("register = [", 'register = [{ name = "output", address = 9 },', "two registers"),
    ],
)
def test_a_bad_profile_is_explained(old, new, message):
    with pytest.raises(InputError, match=message):
        profile(PLAIN.replace(old, new))


@given(
    st.integers(0, 3),
    st.sampled_from(Register.__struct_fields__),
    st.integers() | st.floats() | st.booleans() | st.sampled_from(["coil", "int64", "output", ""]),
    st.sampled_from(["wire", "one-based", "modicon"]),
)
def test_any_edit_is_refused_cleanly_or_round_trips(index, key, value, notation):
    tree = tomllib.loads(PLAIN) | {"notation": notation}
    tree["register"][index][key] = value
    try:
        loaded = convert(tree, Profile, "edited")
    except InputError:
        return
    assert msgspec.json.decode(msgspec.json.encode(loaded), type=Profile) == loaded


def test_unit_ids_come_from_the_endpoint_then_the_profile_then_the_place():
    grid = grid_of(Endpoint("ea-ps", unit=7), Endpoint("ea-ps"), Endpoint(), Endpoint(unit=0))
    assert [connections(grid, name)[0].unit for name in grid.names] == [7, 0, 3, 0]


@pytest.mark.parametrize(
    ("endpoints", "message"),
    [
        ([Endpoint("pzem-017")], "takes no commands"),
        ([Endpoint(address_offset=-1)], "out of its table"),
        ([Endpoint(host="192.0.2.1", unit=1)] * 2, "dg1 and dg2 both command 192.0.2.1"),
    ],
)
def test_impossible_wiring_is_refused(endpoints, message):
    with pytest.raises(InputError, match=message):
        check_devices(grid_of(*endpoints))


def test_a_loop_in_the_converter_needs_gain_registers():
    grid = replace(grid_of(Endpoint("dps5005")), control=Control(local_loop="converter"))
    with pytest.raises(InputError, match="no gain registers"):
        check_devices(grid)


@pytest.mark.parametrize("name", shipped("profiles"))
def test_a_real_device_is_declared_slow_and_a_simulator_is_not(name):
    loaded = load_profile(name)
    is_real = not name.startswith(("gridloop", "typhoon", "opal"))
    assert (loaded.refresh > 0, loaded.reply_time > 0) == (is_real, is_real)
    assert (loaded.response_time > 0) == (is_real and "command" in loaded.names)
    assert all(getattr(loaded, key) > 0 for key in loaded.assumed)
