"""`gridloop export`, and the folder that it writes, built as a user would."""

import re
import shutil
import subprocess

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs import GridloopError, save_design
from gridloop.configs.microgrid.grid_tables import Firmware
from gridloop.design import design_grid, summarize, verify_design
from gridloop.firmware.literals import single
from gridloop.runtime import DesignedLaw, Output
from support.designs import TRIO, design_from, designed, grid_from

pytestmark = pytest.mark.needs("cc", "make")

AWKWARD = '*/ "??/ \\\\ $(shell false) é%s'
UNDEFINED_BEHAVIOUR = "CFLAGS=-O0 -fsanitize=undefined -fno-sanitize-recover"


def export(design, folder, *flags):
    save_design(design, folder / "design.json")
    files = str(folder / "design.json"), "--out", str(folder / "c")
    return CliRunner().invoke(main, ["export", *files, *map(str, flags)])


def make(folder, *arguments):
    return subprocess.run(["make", "-s", *arguments], cwd=folder, capture_output=True, text=True)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Generator b of the trio, under a name that is awkward in C and in make."""
    folder, name = tmp_path_factory.mktemp("export"), AWKWARD.replace('"', '\\"')
    result = export(
        design_from(TRIO.replace('"b"', f'"{name}"')), folder, "--dg", AWKWARD.replace("\\\\", "\\")
    )
    assert result.exit_code == 0, result.output
    return folder / "c", make(folder / "c", "test", "CFLAGS=-O0")


def test_the_vectors_pass_and_a_name_stays_text(built):
    assert (built[1].returncode, built[1].stderr) == (0, "")
    assert built[1].stdout == AWKWARD.replace("\\\\", "\\") + ": 485 vectors passed\n"


@pytest.mark.parametrize(
    "design",
    [lambda: designed("bench-supplies"), lambda: designed("six-dg-fast", "dense")],
    ids=["supplies", "gains between generators"],
)
def test_other_kinds_of_design_pass_theirs(tmp_path, design):
    assert export(design(), tmp_path, "--dg", design().grid.names[1]).exit_code == 0
    result = make(tmp_path / "c", "test", UNDEFINED_BEHAVIOUR)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    ("right", "wrong", "vectors"),
    [
        ("greater(lesser(wanted, converter->config->command_max), 0)", "wanted", "loop"),
        ("share_step -= ", "share_step += ", "law"),
        ("if (heard < config->quorum)", "if (heard > config->quorum)", "law"),
        ("voltage - config->loop.voltage + law->bias", "voltage - config->loop.voltage", "law"),
        ("links->to[k].measured < oldest", "links->to[k].heard < oldest", "message"),
        ("link->lead + drift(stamp - link->heard)", "link->lead", "message"),
        ("node->last + config->command_step", "node->last + 2 * config->command_step", "node"),
        ("lesser(node->last, config->command_min)", "0", "node"),
        ("if (command != wanted) gl_law_clipped", "if (0) gl_law_clipped", "node"),
        ("lesser(command, node->last) :", "command :", "node"),
        ("#define RELEASE_TICKS 5u", "#define RELEASE_TICKS 4u", "node"),
        ("part * (loop->current - node->start_current)", "loop->current", "node"),
        ("config->dead_grid_ramp / way", "2 * config->dead_grid_ramp / way", "node"),
        ("reading->voltage < config->under_voltage", "reading->voltage < 0", "node"),
    ],
)
def test_a_broken_law_fails_them(built, tmp_path, right, wrong, vectors):
    source = shutil.copytree(built[0], tmp_path / "c") / "gridloop.c"
    source.write_text(source.read_text().replace(right, wrong))
    result = make(tmp_path / "c", "test", "CFLAGS=-O0")
    assert result.returncode != 0
    assert re.search(rf"{vectors} vector \d+ FAILED", result.stdout), result.stderr


@pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
def test_they_pass_on_a_cortex_m4_in_under_8_kb_and_with_no_library(built, tmp_path):
    result = make(shutil.copytree(built[0], tmp_path / "c"), "test-arm")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "485 vectors passed" in result.stdout + result.stderr
    sizes = re.findall(r"(?m)^\s*(\d+)\s+0\s+0\s", result.stdout)
    assert (len(sizes), sum(map(int, sizes)) < 8000) == (2, True)


DAY = """
#include <stdio.h>
#include "gridloop.h"
int main(void) {
    static gl_law law;
    static gl_fresh fresh = {3, {{0, 0, 0.5f - 0x1p-25f, 0}, {0, 0, 0.5f, 0}}};
    gl_law_init(&law, &gridloop_config);
    law.trim.value = law.consensus.value = 2;
    for (long tick = 0; tick < TICKS; tick++) {
        fresh.outputs[0].consensus = fresh.outputs[1].consensus = law.consensus.value;
        gl_law_decide(&law, gridloop_config.loop.voltage + 0x1p-18f, 5, &fresh);
    }
    printf("%.9g %.9g", law.trim.value - 2, law.consensus.value - 2);
}
"""


@pytest.mark.parametrize("compensated", [True, False])
def test_float32_loses_no_small_step_over_a_day(built, tmp_path, compensated):
    """The errors are one last bit of a share and of a voltage, at every tick of 24 hours."""
    design, ticks = design_from(TRIO), 24 * 3600 * 20
    law, volts = DesignedLaw(design, "b"), single(design.equilibrium.voltage["b"])
    law.restore_to(volts)
    for _ in range(1000):
        before = law.trim, law.consensus
        shares = zip(design.neighbours("b"), (0.5 - 2**-25, 0.5), strict=True)
        others = {name: Output(0, 0, share, law.consensus) for name, share in shares}
        law.decide(Output(volts + 2**-18, 5, 0.5, law.consensus), others)
    wanted = [ticks * (law.trim - before[0]), ticks * (law.consensus - before[1])]
    assert min(map(abs, wanted)) > 0.05

    source = (built[0] / "gridloop.c").read_text()
    (tmp_path / "day.c").write_text(
        (source if compensated else source.replace(" + sum->lost", "")) + DAY
    )
    command = [
        "cc",
        "-O1",
        f"-DTICKS={ticks}",
        f"-I{built[0]}",
        "day.c",
        *built[0].glob("constants*"),
    ]
    subprocess.run([*command, "-o", "day"], cwd=tmp_path, check=True)
    moved = [float(each) for each in subprocess.check_output([tmp_path / "day"]).split()]
    assert (moved == pytest.approx(wanted, rel=1e-4)) == compensated


def test_a_rate_that_is_too_slow_is_refused_with_the_lowest_that_works(tmp_path):
    refused = export(design_from(TRIO), tmp_path, "--rate", 800)
    assert (refused.exit_code, (tmp_path / "c").exists()) == (1, False)
    lowest = int(
        re.search(r"lowest rate that works is ([\d,]+) Hz", refused.output)[1].replace(",", "")
    )
    assert export(design_from(TRIO), tmp_path, "--rate", lowest / 1.28).exit_code == 1
    assert (
        export(design_from(TRIO), tmp_path, "--rate", lowest, "--delay", 3 / lowest).exit_code == 1
    )
    assert export(design_from(TRIO), tmp_path, "--rate", lowest).exit_code == 0
    assert "never overwritten" in export(design_from(TRIO), tmp_path).output


@pytest.mark.parametrize(
    "flags", [("--rate", "nan"), ("--delay", 1e-5), ("--rate", 1e4, "--delay", 50), ("--dg", "x")]
)
def test_bad_options_are_usage_errors(tmp_path, flags):
    assert export(design_from(TRIO), tmp_path, *flags).exit_code == 2


def test_an_edited_design_is_not_exported(tmp_path):
    design = design_from(TRIO)
    edited = replace(design, sharing=replace(design.sharing, voltage_gain=0.9))
    assert "changed since it was verified" in export(edited, tmp_path).output


def test_a_design_is_made_and_verified_for_the_grids_own_firmware(tmp_path):
    design = design_from(TRIO + '[firmware]\nsample_period = "250 µs"\ndelay = "375 µs"')
    assert "sampled at 4,000 Hz with a delay of 375 µs" in "\n".join(summarize(design))
    assert all(check.passed for check in verify_design(design))
    assert "4,000 Hz with a delay of 375 µs" in export(design, tmp_path).output
    slow = replace(design, grid=replace(design.grid, firmware=Firmware(1e-3)))
    assert not all(check.passed for check in verify_design(slow) if check.name != "seal")
    with pytest.raises(GridloopError, match=r"1,000 Hz .* is too slow.*lowest rate that works is"):
        design_grid(grid_from(TRIO + "[firmware]\nsample_period = 0.001"))
