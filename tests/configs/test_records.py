import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.configs import records
from gridloop.configs.errors import InputError
from gridloop.configs.records import read_record, record_path

HEADER = "time,voltage,current,line_current,command\n"
ROWS = "0.0,48.25,1200.5,-0.5,48.5\n0.02,47.75,11.0,0.25,47.5\n"
CLEAN = HEADER + ROWS
EXPECTED = [0, 0.02, 48.25, 47.75, 1200.5, 11, -0.5, 0.25, 48.5, 47.5]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content):
    path = folder / "dg1.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    record = read_record(path)
    return [*record.time, *record.voltage, *record.current, *record.line_current, *record.command]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        "sep=;\n" + GERMAN,
        GERMAN.replace("1200", "1.200").replace("-", "−"),
        "\n".join('"' + row.replace(";", '","') + '"' for row in GERMAN.splitlines()),
        "Prüfstand 3; time and voltage\n\n".encode("cp1252") + CLEAN.encode(),
        "# " + CLEAN.replace(",", "  "),
        CLEAN.replace("\n", ",\n,,,,,\n\n"),
        "TIME (s), Voltage [V], current_A, Line Current in A, Command/V\n" + ROWS,
        HEADER + "s,V,A,-,(V)\n" + ROWS,
        "Command,note,current limit,LineCurrent,Current (kA),voltage (mV),time (µs)\n"
        "48.5,start,9,-0.5,1.2005,48250,0\n47.5,,9,0.25,0.011,47750,2e4\n".encode("cp1252"),
    ],
)
def test_files_as_labs_save_them_read_like_the_clean_one(tmp_path, content):
    assert read(tmp_path, content) == pytest.approx(EXPECTED, rel=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no column is named time"),
        (HEADER, "no rows"),
        (CLEAN.replace("command", "setpoint"), "line 1: no column is named command"),
        (CLEAN.replace("line_current", "Current"), "two columns are named current"),
        (CLEAN.replace("voltage", "VOLTAGE (MV)"), "'MV' is not a known unit of voltage"),
        (CLEAN.replace("voltage", "voltage (pu)"), "'pu' is not a known unit"),
        (CLEAN.replace("voltage", "voltage (A)"), "'A' is not a known unit"),
        (HEADER.replace("time", "time (s)") + "ms,V,A,A,V\n" + ROWS, "two different units"),
        (CLEAN.replace("47.75", "NaN"), "line 3: voltage is NaN.*Record again"),
        (CLEAN.replace("47.75", ""), "line 3: voltage is empty"),
        (CLEAN.replace("47.75", "9.9e37"), "over-range"),
        (CLEAN.replace("47.75", "4_7"), "not a number"),
        (CLEAN.replace("0.02", "#N/A"), "line 3: time is '#N/A'"),
        (HEADER + ROWS.replace(".", ","), "line 2: 10 cells.*semicolons"),
        (CLEAN + "0.04,48", "line 4: 2 cells"),
        (GERMAN.replace("1200,5", "1.200"), "other decimal mark"),
        (b"x" * 100_000, "too long"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_is_unclear_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=f"dg1.csv: .*{message}"):
        read(tmp_path, content)


def test_the_row_limit_is_enforced(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "MAX_ROWS", 5000)
    assert len(read(tmp_path, HEADER + 2500 * ROWS)) == 5 * 5000
    with pytest.raises(InputError, match="over 5,000 rows"):
        read(tmp_path, HEADER + 2501 * ROWS)


def test_a_generators_file_is_found_by_name_or_slug(tmp_path):
    for name in ("DG1.CSV", "a%2Fb.csv", "bench 2.csv"):
        (tmp_path / name).touch()
    found = [record_path(tmp_path, name).name for name in ("dg1", "a/b", "bench 2")]
    assert found == ["DG1.CSV", "a%2Fb.csv", "bench 2.csv"]
    with pytest.raises(InputError, match=r"has no dg2\.csv"):
        record_path(tmp_path, "dg2")
    with pytest.raises(InputError, match="as a folder"):
        record_path(tmp_path / "DG1.CSV", "dg1")


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=5, max_size=5),
    st.sampled_from([",.", ";,", "\t,", "\t."]),
)
def test_numbers_survive_any_dialect(tmp_path, values, dialect):
    delimiter, mark = dialect
    row = delimiter.join(repr(value).replace(".", mark) for value in values)
    assert read(tmp_path, HEADER.replace(",", delimiter) + row) == values


@given(st.binary(max_size=60), st.integers(0, len(CLEAN)))
def test_damage_never_gives_a_traceback(tmp_path, damage, place):
    path = tmp_path / "dg1.csv"
    path.write_bytes(CLEAN[:place].encode() + damage + CLEAN[place:].encode())
    try:
        record = read_record(path)
    except InputError:
        return
    assert len(record.time) == len(record.voltage) == len(record.command) > 0
