import msgspec
import pytest

from gridloop.configs.errors import InputError
from gridloop.configs.experiments.plant_effects import (
    LoadProfile,
    PlantEffects,
    PlantEvent,
    check_plant,
    read_load_profiles,
)
from gridloop.configs.microgrid.grid import load_grid
from gridloop.configs.parsing.schema import Table, load_toml

GRID = load_grid("six-dg")
PROFILED = '[[plant.dg]]\nname = "dg4"\nload_profile = "pump.csv"\n'


class File(Table, frozen=True):
    plant: PlantEffects = PlantEffects()
    event: tuple[PlantEvent, ...] = ()


def load(folder, text):
    path = folder / "s.toml"
    path.write_text(text)
    file = load_toml(path, File)
    effects = read_load_profiles(file.plant, folder)
    check_plant(GRID, effects, file.event, str(path))
    return File(effects, file.event)


def event(kind, keys, at=1):
    return f'[[event]]\nat = {at}\nkind = "{kind}"\n{keys}\n'


def test_effects_and_events_survive_the_trip_to_the_plants_process(tmp_path):
    (tmp_path / "pump.csv").write_text("time,current\n0,1\n2.5,0\n")
    line = event("open_line", 'between = ["dg3", "dg1"]')
    file = load(tmp_path, f"[plant]\nsensor.voltage_noise = 0.1\n{PROFILED}sensor = {{}}\n{line}")
    assert msgspec.json.decode(msgspec.json.encode(file), type=File) == file
    assert [file.plant.of(name).sensor.voltage_noise for name in ("dg1", "dg4")] == [0.1, 0]
    assert file.event[0].describe() == "line from dg3 to dg1 opens"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (event("load", 'dg = "dg7"'), "event #1: the grid 'six-dg' has no generator 'dg7'"),
        (event("close_line", 'between = ["dg1", "dg2"]'), "no line from dg1 to dg2"),
        (event("disturb", 'dg = "dg1"\nadd_voltage = 1e9'), "Check the unit"),
        (
            event("load", 'dg = "dg1"\nadd_power = 9', 2)
            + event("load", 'dg = "dg1"\nadd_power = -9'),
            "event #2: takes the constant-power load of 'dg1' to -9 W",
        ),
        ("plant.record_interval = 0.1", "above the grid's period"),
        ("plant.sensor.voltage_nois = 1", "Did you mean 'voltage_noise'"),
        ("plant.saturation = { voltage_min = 9, voltage_max = 8 }", "not below voltage_max"),
        ('plant.dg = [{ name = "dg1" }, { name = "dg1" }]', "two .* tables"),
        (PROFILED, "pump.csv"),
        (event("load", "add_current = 1"), "Add it, or 'bus' in its place"),
        (event("load", 'dg = "dg1"\nbus = "dg1"'), "Remove one of the two"),
        (event("pv", 'bus = "dg7"\npower = 1'), "event #1: .* has no bus or generator 'dg7'"),
        (event("pv", 'bus = "dg1"\npower = -1'), "event #1, power"),
        ('plant.bus = [{ name = "dg1" }]', "has no .*bus.* 'dg1'. A generator takes"),
        ('plant.dg = [{ name = "dg1", charge = 0.5 }]', "has a 'charge' but no battery"),
    ],
)
def test_what_doesnt_fit_the_grid_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,current,power\n0,1.5,0\n0.25,-2,1500\n", "utf-8"),
        ("Pump\r\n\r\nPower (kW);Time [ms];CURRENT\r\n0;0;1,5\r\n1,5;250;-2\r\n", "utf-16"),
    ],
)
def test_a_load_profile_is_read_as_labs_save_it(tmp_path, text, encoding):
    (tmp_path / "pump.csv").write_bytes(text.encode(encoding))
    profile = load(tmp_path, PROFILED).plant.generators[0].load_profile
    assert profile == LoadProfile((0, 0.25), (1.5, -2), (0, 1500))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,current\n1,1\n1,2\n", "Sort the rows"),
        ("time,amps\n1,1\n", "a current or a power"),
        ("time,power\n0,-5\n", "power #1"),
        ("time,current\n0,lots\n", "line 2"),
    ],
)
def test_a_bad_load_profile_is_refused(tmp_path, text, message):
    (tmp_path / "pump.csv").write_text(text)
    with pytest.raises(InputError, match=f"pump.csv.*{message}"):
        load(tmp_path, PROFILED)
