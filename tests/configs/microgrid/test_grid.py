import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.configs import InputError, load_grid
from gridloop.configs.experiments.scenario import load_scenario
from gridloop.configs.hardware.credentials import load_credentials
from gridloop.configs.parsing.files import MAX_BYTES, write_atomically
from gridloop.configs.shipped import shipped
from support.bench import gridloop
from support.designs import SIX

STEP = shipped("scenarios")["load-step"].read_text()
LINES_TO_DG1 = '[[line]]\nbetween = ["dg1", "dg3"]\nresistance = 1.03\n'


def test_defaults_are_those_of_the_manual(tmp_path):
    start, end = SIX.index("[control]"), SIX.index("[[dg]]")
    (tmp_path / "g.toml").write_text(SIX[:start] + SIX[end:])
    grid = load_grid(tmp_path / "g.toml")
    assert (grid.control.period, grid.max_age, grid.control.local_loop) == (0.02, 0.1, "node")
    assert (grid.rating.voltage_band, grid.rating.share_weight) == (0.05, 0)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_any_unicode_encoding_and_line_ending_reads_like_the_clean_file(
    tmp_path, encoding, newline
):
    (tmp_path / "g.toml").write_bytes(SIX.replace("\n", newline).encode(encoding))
    assert load_grid(tmp_path / "g.toml") == load_grid("six-dg")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "inductance = 0.00095",
            "inductanse = 0.00095",
            r"dg #2 \('dg2'\), filter.*'inductance'\?",
        ),
        ("[grid]", "[gird]", "unknown key 'gird'. Did you mean 'grid'"),
        ("0.81", "-0.81", "line #2, resistance: expected a number > 0"),
        ("0.81", "nan", "line #2, resistance: expected a finite number"),
        ("23.2", "inf", "rated_current: expected a finite number"),
        ("23.2", '"23.2"', "rated_current: expected a number, found '23.2'"),
        ("23.2", "23,2", "not valid TOML.*line 16"),
        ("rated_current = 23.2", "", "'rated_current' is missing"),
        ('name = "dg2"', 'name = "DG1"', "duplicate name"),
        ('name = "dg2"', 'name = "a\\nb"', "control characters"),
        ('["dg1", "dg3"]', '["dg1", "dg7"]', "line #1: there is no generator 'dg7'"),
        ('["dg1", "dg3"]', '["dg1", "dg1"]', "to itself"),
        (LINES_TO_DG1, "", "the grid is split"),
        ('"converter"', '"convertor"', "Did you mean 'converter'"),
        ("max_age = 0.1", "max_age = 0.01", "max_age"),
        ("[control]", "[limits]\ncommand_max = 1.2\n[control]", "Both are in volts"),
    ],
)
def test_a_bad_grid_gets_a_message_with_file_place_and_remedy(tmp_path, old, new, message):
    (tmp_path / "g.toml").write_text(SIX.replace(old, new))
    with pytest.raises(InputError, match=f"g.toml: .*{message}"):
        load_grid(tmp_path / "g.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"load"', '"laod"', "event #1, kind: .*Did you mean 'load'"),
        ("add_current", "add_curent", "event #1: unknown key 'add_curent'"),
        ('"dg4"', '"dg44"', "event #1: .*no generator 'dg44'"),
        ("at = 3.0", "at = 30.0", "after the run's 10 s"),
        ("duration = 10.0", "duration = 1e9", "a run may last"),
    ],
)
def test_a_bad_scenario_gets_one_too(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(STEP.replace(old, new))
    with pytest.raises(InputError, match=f"s.toml: .*{message}"):
        load_scenario(tmp_path / "s.toml", load_grid("six-dg"))


@given(st.integers(0, len(SIX)), st.integers(0, 12), st.binary(max_size=6))
def test_a_damaged_grid_is_read_or_refused_but_never_crashes(tmp_path, start, length, junk):
    data = SIX.encode()
    (tmp_path / "g.toml").write_bytes(data[:start] + junk + data[start + length :])
    with contextlib.suppress(InputError):
        assert len(load_grid(tmp_path / "g.toml").generators) in (5, 6)


@pytest.mark.parametrize(
    "content", [None, b"\x89PNG\r\n\x1a\n\xff", b"#" * (MAX_BYTES + 1), b""], ids=range(4)
)
def test_the_command_line_gives_one_line_and_status_2(tmp_path, content):
    if content is not None:
        (tmp_path / "g.toml").write_bytes(content)
    result = gridloop("sil", "g.toml", "--scenario", "load-step", "--out", "run", cwd=tmp_path)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert result.stderr.startswith("error: g.toml: ")
    assert not (tmp_path / "run").exists()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "design.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(tmp_path / "design.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_password_shows_in_no_message(tmp_path):
    (tmp_path / "c.toml").write_text("password = 31415926")
    with pytest.raises(InputError, match="password: expected text") as error:
        load_credentials(tmp_path / "c.toml")
    (tmp_path / "c.toml").write_text('password = "31415926"')
    assert "31415926" not in f"{error.value} {load_credentials(tmp_path / 'c.toml')}"
