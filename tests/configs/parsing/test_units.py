"""Grids and scenarios as people type them: units, slips, code pages and curly quotes."""

import re
import tracemalloc
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.configs import load_grid
from gridloop.configs.errors import InputError
from gridloop.configs.experiments.scenario import load_scenario
from gridloop.configs.parsing.units import parse_quantity
from gridloop.configs.shipped import shipped
from gridloop.lab.probe.save import save_times
from support.designs import TRIO, grid_from


@pytest.fixture
def load(tmp_path):
    def from_content(content):
        (tmp_path / "g.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_grid(tmp_path / "g.toml")

    return from_content


def replaced(text, changes):
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


WITH_UNITS = replaced(
    TRIO,
    {
        "= 48.0": '= "48 V"\nvoltage_band = "5%"',
        "= 0.05": '= "50ms"',
        "= 2.0": '= "2 s"',
        "= 20.0": '= "0.02 kA"',
        "inductance = 0.0011": 'inductance = "1,1 mH"',
        "capacitance = 0.0009": 'capacitance = "900 µF"',
        "capacitance = 0.001 ": 'capacitance = "1000uF" ',
        "resistance = 0.3": 'resistance = "300 mOhm"',
        "current = 1.0": 'current = "1 A"',
    },
)
CURLY = re.sub(r'"(.*?)"', r"“\1”", WITH_UNITS)


@pytest.mark.parametrize(
    "content",
    [
        WITH_UNITS,
        WITH_UNITS.replace("mOhm", "mΩ").replace(" V", "\u00a0V"),
        ("# Prüfstand, 20 °C" + WITH_UNITS).replace("\n", "\r\n").encode("cp1252"),
        "# Стенд".encode("cp1251") + WITH_UNITS.encode(),
        CURLY,
        CURLY.encode("cp1252"),
        re.sub(r'"(.*?)"', r"„\1“", TRIO).replace(" = ", "\u00a0= "),
        re.sub(r'"(.*?)"', r"‘\1’", TRIO),
        TRIO.replace('"trio"', '"trio” # Bob’s'),
    ],
    ids=range(9),
)
def test_a_grid_as_people_write_it_is_the_clean_one(load, caplog, content):
    assert load(content) == grid_from(TRIO)
    assert not caplog.messages


def test_curly_quotes_within_a_name_stay_and_a_guessed_letter_is_pointed_out(load, caplog):
    assert load(TRIO.replace('"trio"', '"“a” – #b’s"')).name == "“a” – #b’s"
    assert not caplog.messages
    assert load(TRIO.replace("trio", "Prüfstand").encode("cp1252")).name == "Prüfstand"
    assert "line 2 is not UTF-8" in caplog.text


def test_scenarios_and_devices_take_units_too(load, tmp_path):
    event = '[[event]]\nat = "1.5 min"\nkind = "load"\ndg = "a"\nadd_current = "−500 mA"'
    (tmp_path / "s.toml").write_text(f'duration = "0.5 h"\n{event}')
    scenario = load_scenario(tmp_path / "s.toml", grid_from(TRIO))
    step = scenario.events[0]
    assert (scenario.duration, step.at, step.add_current) == (1800, 90, -0.5)
    own = 'device = { refresh = "600 ms" }\nlimits.slew = "2 V/ms"\nbattery.capacity = "2200 mAh"'
    first = load(TRIO.replace('name = "a"', f'name = "a"\n{own}\nbattery.charge = "80 %"'))
    each = first.generators[0]
    assert (each.device.refresh, each.limits.slew) == (0.6, 2000)
    assert (each.battery.capacity, each.battery.charge) == (2.2, 0.8)


def test_probe_saves_a_copy_of_such_a_file(load, tmp_path):
    load(("# Prüfstand" + CURLY).encode("cp1252"))
    save_times(tmp_path / "g.toml", tmp_path / "copy.toml", {"a": {"refresh": 0.5}})
    assert load_grid(tmp_path / "copy.toml").generators[0].device.refresh == 0.5
    assert '# Prüfstand\nname = "trio"' in (tmp_path / "copy.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ('"1.1 mF"', "dg #2 .*inductance: '1.1 mF' is a capacitance, but this must be an induct"),
        ('"1.1 MH"', "'MH' is not a known unit of an inductance"),
        ('"1.1 m"', "'m' is not a known unit"),
        ('"1,100 uH"', "decimals or thousands"),
        ('"-1 mH"', "expected a number > 0"),
        ('"1e999 H"', "expected a finite number"),
        ("1.1 mH", "line 22.*unit in quotes"),
        ("1,1", "line 22.*decimal point"),
    ],
)
def test_a_wrong_quantity_is_refused_with_its_place(load, new, message):
    with pytest.raises(InputError, match=f"g.toml: .*{message}"):
        load(TRIO.replace("0.0011", new))


def test_a_percentage_in_place_of_a_fraction_is_named(load):
    with pytest.raises(InputError, match=r'voltage_band: .* write 0\.05 or "5 %"'):
        load(TRIO.replace("[control]", "voltage_band = 5\n[control]"))


@pytest.mark.parametrize(
    ("old", "new", "unit", "meant"),
    [
        ("capacitance = 0.0009", "2200", "F", "µF"),
        ("capacitance = 0.0009", "2.2", "F", "mF"),
        ("inductance = 0.0011", "1.8", "H", "mH"),
        ("inductance = 0.0011", "470", "H", "µH"),
        ("resistance = 0.3", "50", "Ω", "mΩ"),
        ("resistance = 8.0", "0.1", "Ω", "kΩ"),
        ("current = 1.0", "500", "A", "mA"),
        ("device_timeout = 2.0", "500", "s", "ms"),
        ("rated_current = 20.0", "5000", "A", "mA"),
    ],
)
def test_a_likely_slip_is_warned_of_until_its_unit_is_written(load, caplog, old, new, unit, meant):
    key = old.split()[0]
    grid = load(TRIO.replace(old, f"{key} = {new}"))
    assert f"{key} = {new} means {new} {unit}, but {meant} was probably meant" in caplog.text
    caplog.clear()
    assert load(TRIO.replace(old, f'{key} = "{new} {unit}"')) == grid
    assert not caplog.messages


def test_no_shipped_grid_looks_like_a_slip(caplog):
    assert len([load_grid(name) for name in shipped("grids")]) > 5
    assert not caplog.messages


@pytest.mark.parametrize("part", ["a", '"a.b"', " 'a' ", "“a”"])
@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
def test_a_key_of_endless_parts_is_refused_before_it_is_parsed(load, line, part):
    text = "# one\n" + line.format(".".join([part] * 3000))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="line 2: a key has more than 16 dotted parts"):
            load(text)
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def test_dots_in_comments_and_names_are_no_key(load):
    dots = ".".join("a" * 30)
    assert load(TRIO.replace('"trio"', f'"{dots}" # {dots}')).name == dots


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('[[bus]]\nname = "x"\n' * 4001, "bus: has 4,001 entries, and the limit is 4,000"),
        ("k" * 50_000 + " = 1", "unknown key"),
        ('[[line]]\nresistance = 1\nbetween = ["a", "' + "z" * 50_000 + '"]', "no generator"),
    ],
    ids=range(3),
)
def test_a_message_stays_short_however_long_the_input(load, extra, message):
    with pytest.raises(InputError, match=message) as error:
        load(TRIO + extra)
    assert len(str(error.value).partition("g.toml")[2]) < 300


@given(
    st.integers(-(10**9), 10**9), st.integers(0, 6), st.sampled_from(["p", "n", "µ", "m", "", "k"])
)
def test_a_quantity_is_the_very_number_that_si_units_would_give(digits, decimals, prefix):
    exponent = 3 * ["p", "n", "µ", "m", "", "k"].index(prefix) - 12
    number = Decimal(digits).scaleb(-decimals)
    assert parse_quantity(f"{number:f} {prefix}F", "F") == float(f"{digits}e{exponent - decimals}")
