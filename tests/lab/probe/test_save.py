"""`probe --save` changes the times in a grid file, and nothing else."""

import re

import pytest

from gridloop.configs.errors import InputError
from gridloop.configs.hardware.wiring import DeviceTiming
from gridloop.configs.microgrid.devices import device_timing
from gridloop.configs.microgrid.grid import load_grid
from gridloop.configs.shipped import shipped
from gridloop.lab.probe.save import check_saving, save_times
from support.modbus import PLAIN

GRID = """# Bench in room 2 — Müller's
grid.voltage = 48  # rated
line = [{ between = ["a", "b"], resistance = 1 }]

[[dg]]  # the left one
name = "a"
rated_current = 5
WIRING

# the right one
[[dg]]
name = "b"
rated_current = 5
"""
TIMES = {"a": {"refresh": 0.63, "response_time": 0.25}}


def written(folder, wiring="device = { port = 1 }"):
    (folder / "mine.toml").write_text(PLAIN)
    (folder / "grid.toml").write_text(GRID.replace("WIRING", wiring))
    return folder / "grid.toml"


def timing(path, name="a"):
    return device_timing(load_grid(path, needs_model=False), name)


@pytest.mark.parametrize("target", ["copy.toml", "grid.toml", "below/copy.toml"])
@pytest.mark.parametrize(
    "wiring",
    [
        "",
        'device = { profile = "mine.toml" }  # on the shelf',
        "device = { refresh = 9.0 }",
        "device.port = 1  # dotted\ndevice.unit = 2",
        '[dg.device]  # a table\nprofile = "mine.toml"  # ours\nresponse_time = 3  # a guess',
        'meter = { profile = "pzem-017", unit = 9 }  # apart',
    ],
)
def test_the_copy_has_the_times_and_every_comment(tmp_path, wiring, target):
    source, target = written(tmp_path, wiring), tmp_path / target
    comments = re.findall("#.*", source.read_text())
    check_saving(source, target)
    save_times(source, target, TIMES)
    assert (timing(target), timing(target, "b")) == (DeviceTiming(0.63, 0.25), DeviceTiming())
    assert re.findall("#.*", target.read_text()) == comments


def test_only_the_devices_line_changes(tmp_path):
    source = shipped("grids")["bench-supplies"]
    save_times(source, tmp_path / "copy.toml", {"psu1": TIMES["a"]})
    new = '0", unit = 1, refresh = 0.63, response_time = 0.25 }'
    assert (tmp_path / "copy.toml").read_text() == source.read_text().replace('0", unit = 1 }', new)


def test_a_second_run_adds_to_the_copy_and_any_other_file_is_kept(tmp_path):
    source, target = written(tmp_path), tmp_path / "copy.toml"
    save_times(source, target, TIMES)
    save_times(source, target, {"b": {"refresh": 1.1}})
    assert (timing(target).refresh, timing(target, "b").refresh) == (0.63, 1.1)
    for other in ("notes", "dg = 1", target.read_text().replace("= 48", "= 24")):
        target.write_text(other)
        with pytest.raises(InputError, match="Choose another name"):
            check_saving(source, target)
