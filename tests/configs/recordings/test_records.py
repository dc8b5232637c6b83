from datetime import datetime, timedelta
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.configs.errors import InputError
from gridloop.configs.recordings import records
from gridloop.configs.recordings.header import parse_choices
from gridloop.configs.recordings.records import (
    RECORD_COLUMNS,
    read_columns,
    read_record,
    record_path,
)

HEADER = "time,voltage,current,line_current,command\n"
ROWS = "0.0,48.25,1200.5,-0.5,48.5\n0.02,47.75,11.0,0.25,47.5\n"
CLEAN = HEADER + ROWS
EXPECTED = [0, 0.02, 48.25, 47.75, 1200.5, 11, -0.5, 0.25, 48.5, 47.5]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = "48.25,1200.5,-0.5,48.5", "47.75,11.0,0.25,47.5"
NAMES = HEADER.removeprefix("time,").strip()
RIGOL = (
    "X,CH1,CH2,CH3,CH4,Start,Increment,\nSequence,Volt,Volt,Volt,Volt,0.000000e+00,2.000000e-02\n"
    "0,48.25,120.05,0.5,48.5,\n1,47.75,1.1,-0.25,47.5,\n"
)
PROBES = {"voltage": "ch1", "current": "CH2*10", "line_current": "CH3*-1", "command": "CH4"}


def timed(first, second, title="time"):
    return f'{title},{NAMES}\n"{first}",{VALUES[0]}\n"{second}",{VALUES[1]}\n'


def untimed(above, title="", cell=""):
    return f"{above}\n{title}{NAMES}\n{cell}{VALUES[0]}\n{cell}{VALUES[1]}\n"


def in_german(text):
    return text.replace(",", "\t").replace(".", ",")


def read(folder, content, **columns):
    path = folder / "dg1.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    record = read_record(path, parse_choices(columns, RECORD_COLUMNS))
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
        (CLEAN.replace("command", "CH4"), "line 1: no column is named command.*--column"),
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


@pytest.mark.parametrize(
    "content",
    [
        "Timestamp,Vout,Iout,Line current,Vset\n" + ROWS,
        "t [s],V_out (V),I_OUT_A,I line,Set-point/V\n" + ROWS,
        HEADER.replace("\n", ",Timestamp,V (max),Iout\n") + ROWS.replace("\n", ",a,b,c\n"),
        timed("2026-05-04T10:15:00.020+02:00", "2026-05-04T10:15:00.040+02:00", "Timestamp"),
        timed("2026-10-25T02:59:59.99+02:00", "2026-10-25T02:00:00.01+01:00"),
        timed("2026-05-04T10:15:00.5-03:30", "2026-05-04T13:45:00.52Z", "Time (UTC)"),
        timed("2026-12-31 23:59:59.98", "2027-01-01 00:00:00", "Date/Time"),
        timed("04.05.2026 10:15:00,020", "04.05.2026 10:15:00,040"),
        timed("30.04.26 23:59:59,990", "01.05.26 00:00:00,010"),
        timed("5/4/2026 11:59:59.99 PM", "5/5/2026 12:00:00.01 AM"),
        timed("04/05/2026 23:59:59.99", "05/05/2026 00:00:00.01"),
        timed("23:59:59.990", "00:00:00.010", "Time (hh:mm:ss)"),
        timed("10:15:00:020", "10:15:00:040"),
        timed("31-May-2026 23:59:59.99", "1 June 2026 00:00:00.01"),
        timed("59:59.99", "00:00.01"),
        f"X,{NAMES},Start,Increment,\nSequence,V,A,A,V,0,2e-2\n0,{VALUES[0]},\n1,{VALUES[1]},\n",
        f"{NAMES},t0 =0.0e+00, tInc = 2e-02,\n{VALUES[0]},,\n{VALUES[1]},,\n",
        f"{NAMES},Start,Increment\n{VALUES[0]},0,0.02\n{VALUES[1]},,\n",
        untimed("XInc:,20 ms\nXOrg:,0"),
        untimed("# Sample rate (Hz): 50"),
        untimed("t0,2026-05-04 10:15:00.5,2026-05-04 10:15:00.5\ndelta t,0.02,0.02\n"),
        in_german(
            untimed(
                "LabVIEW Measurement,\nTime,10:15:00.5\nX0,0.0E+0,0.0E+0,\nDelta_X,0.02,0.02,\n"
                "***End_of_Header***,",
                title="X_Value,",
                cell=",",
            )
        ),
        "Sample Interval,1\n" + CLEAN,
    ],
)
def test_usual_titles_clock_times_and_increments_read_like_the_clean_file(tmp_path, content):
    assert read(tmp_path, content) == pytest.approx(EXPECTED, rel=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (timed("10:15", "10:16"), "line 2: time is '10:15', which may be hours and minutes"),
        (timed("1/2/2026 0:00:00", "3/2/2026 0:00:00"), "line 3.*either way round"),
        (timed("31.02.2026 0:00:00", "0"), "no date of the calendar"),
        (timed("10:15:00Z", "10:15:01"), "another form"),
        (timed("10:15:00", "0.02"), "line 3.*not a known form of time"),
        ("t,Vout,Vbus,Iout,Vset\n" + ROWS, "two columns are named voltage.*Vout, Vbus"),
        (untimed("delta t,0.02,0.04"), "different starts or increments"),
        (untimed("dt = 0"), "increment is 0 s"),
        (untimed("Start,0"), "no column is named time.*state an increment"),
        (RIGOL, "no column is named voltage or current or command.*'CH1'.*--column"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_unclear_times_and_titles_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"dg1.csv: .*{message}"):
        read(tmp_path, content)


def test_other_titles_are_mapped_and_a_probes_volts_need_their_factor(tmp_path):
    assert read(tmp_path, RIGOL, **PROBES) == pytest.approx(EXPECTED, rel=1e-12)
    assert read(tmp_path, RIGOL.replace("0.000000e+00", "-1"), **PROBES)[:2] == [-1, -0.98]
    for change, message in [
        ({"current": "CH2"}, "'Volt' is not a known unit of current.*current=CH2"),
        ({"line_current": "CH9"}, "no column is named CH9"),
        ({"curent": "CH9"}, "Did you mean 'current'"),
        ({"command": "CH1"}, "given twice"),
        ({"command": "CH4*x"}, "factor after a star"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, RIGOL, **PROBES | change)


def test_a_usual_title_never_changes_what_a_stored_profile_meant(tmp_path):
    (tmp_path / "p.csv").write_text("Timestamp,today\ntime,power,I\n0,100,1\n")
    columns, _ = read_columns(tmp_path / "p.csv", ["time"], ["current", "power"])
    assert {name: list(each) for name, each in columns.items()} == {"time": [0], "power": [100]}


@given(
    st.datetimes(datetime(2001, 1, 1), datetime(2090, 1, 1)),
    st.lists(st.timedeltas(timedelta(0), timedelta(hours=11)), min_size=3, max_size=3),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S,%f", "%I:%M:%S.%f %p"]),
)
def test_clock_times_keep_their_distances_within_and_between_files(tmp_path, start, steps, form):
    one, two, three, four = accumulate(steps, initial=start)
    files = []
    for pair in (one, two), (two, three), (three, four):
        (tmp_path / "r.csv").write_text(timed(*(each.strftime(form) for each in pair)))
        files.append(read_record(tmp_path / "r.csv"))
    seconds = [step.total_seconds() for step in steps]
    assert [each.time[1] for each in files] == pytest.approx(seconds, abs=1e-9)
    assert files[0].origin.since(files[1].origin) == pytest.approx(-seconds[0], abs=1e-9)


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
