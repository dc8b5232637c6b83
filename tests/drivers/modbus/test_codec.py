import math
import struct
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from gridloop.configs.hardware.profile import load_profile
from gridloop.configs.hardware.registers import DataType, Register
from gridloop.drivers.modbus.codec import Cell, cells_of

BASE = load_profile("typhoon-hil")
TYPES = st.sampled_from(get_args(DataType))
ORDERS = st.sampled_from(["big", "little"])


def cell(kind, byte_order="big", word_order="big", **keys):
    return Cell(BASE, Register("value", 0, None, kind, byte_order, word_order, **keys))


def decoded(codec, data):
    codec.load(data)
    return codec.value()


@pytest.mark.parametrize(
    ("kind", "bytes_", "words", "value", "wire"),
    [
        ("uint16", "big", "big", 0x1234, "1234"),
        ("uint16", "big", "little", 0x1234, "1234"),
        ("uint16", "little", "big", 0x1234, "3412"),
        ("int16", "big", "big", -2, "fffe"),
        ("uint32", "big", "big", 0x01020304, "0102 0304"),
        ("uint32", "big", "little", 0x01020304, "0304 0102"),
        ("uint32", "little", "big", 0x01020304, "0201 0403"),
        ("uint32", "little", "little", 0x01020304, "0403 0201"),
        ("int32", "big", "little", -65536, "0000 ffff"),
        ("uint64", "big", "little", 0x0001020304050607, "0607 0405 0203 0001"),
        ("int64", "big", "big", -(2**63), "8000 0000 0000 0000"),
        ("float32", "big", "big", 48.5, "4242 0000"),
        ("float32", "big", "little", -1.5, "0000 bfc0"),
        ("float64", "big", "big", 0.1, "3fb9 9999 9999 999a"),
        ("float64", "little", "big", 0.1, "b93f 9999 9999 9a99"),
    ],
)
def test_literal_values(kind, bytes_, words, value, wire):
    codec = cell(kind, bytes_, words)
    assert codec.encode(value) == bytes.fromhex(wire)
    assert decoded(codec, bytes.fromhex(wire)) == value


@given(TYPES, ORDERS, st.binary(min_size=8, max_size=8))
def test_decoding_agrees_with_pymodbus(kind, words, data):
    codec = cell(kind, "big", words)
    registers = list(struct.unpack_from(f">{codec.width}H", data))
    expected = ModbusTcpClient.convert_from_registers(
        registers, ModbusTcpClient.DATATYPE[kind.upper()], words
    )
    assert decoded(codec, data) == pytest.approx(expected, rel=1e-15, abs=0, nan_ok=True)


@given(TYPES, ORDERS, ORDERS, st.floats(), st.sampled_from([1, 0.01, -0.1]), st.floats(-100, 100))
def test_a_value_is_refused_or_comes_back_within_half_a_step(
    kind, bytes_, words, value, scale, offset
):
    codec = cell(kind, bytes_, words, scale=scale, offset=offset)
    try:
        data = codec.encode(value)
    except ValueError:
        assert not codec.lowest < (value - offset) / scale < codec.highest
        return
    step = 1e-4 if codec.is_float else 0.5001 * abs(scale)
    assert decoded(codec, data) == pytest.approx(value, rel=2e-7, abs=step)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("uint16", 65536),
        ("uint16", -1),
        ("int16", 32768),
        ("int64", 2.0**63),
        ("float32", 1e39),
        ("float32", math.nan),
        ("float64", math.inf),
    ],
)
def test_a_value_that_does_not_fit_is_never_wrapped(kind, value):
    with pytest.raises(ValueError, match="does not fit"):
        cell(kind).encode(value)


@given(
    st.sampled_from([("float32", 1), ("int32", 0.01), ("int32", -0.3), ("uint16", 0.07)]),
    st.floats(1, 500),
    st.floats(1, 500),
    st.booleans(),
)
def test_rounding_stays_within_the_limits(form, low, width, at_top):
    codec, high = cell(form[0], scale=form[1]), low + width
    wanted = high if at_top else low
    value = decoded(codec, codec.encode(wanted, low, high))
    assert low - 1e-12 <= value <= high + 1e-12
    assert abs(value - wanted) <= (1e-4 if codec.is_float else abs(form[1]) + 1e-9)


def outcome(encode, *arguments):
    try:
        return encode(*arguments)
    except ValueError as error:
        return str(error)


@given(
    TYPES,
    ORDERS,
    st.sampled_from([1, 0.01, 0.07, -0.3]),
    st.sampled_from([0, -20.5]),
    st.floats(-50, 500),
    st.floats(0, 500),
)
def test_an_encoder_does_as_encode_does(kind, words, scale, offset, low, width):
    codec, high = cell(kind, "big", words, scale=scale, offset=offset), low + width
    encoder = codec.encoder(low, high)
    near = [
        value + steps * scale
        for value in (low, high, (low + high) / 2, offset + codec.highest * scale)
        for steps in (-1, -0.4, -1e-7, 0, 1e-7, 0.4, 1)
    ]
    for value in (*near, math.nan, math.inf):
        assert outcome(encoder, value) == outcome(codec.encode, value, low, high)


def test_a_scale_register_that_holds_nonsense_gives_no_number():
    cells = cells_of(load_profile("sunspec-714"))
    cells["voltage"].raw, cells["voltage_exponent"].raw = 4800, -32768
    assert math.isnan(cells["voltage"].value())
    with pytest.raises(ValueError, match="does not fit"):
        cells_of(load_profile("ea-ps"))["command"].encode(48.0)


@pytest.mark.parametrize(
    ("kind", "wire"),
    [
        ("int16", "8000"),
        ("uint16", "ffff"),
        ("int32", "8000 0000"),
        ("uint32", "ffff ffff"),
        ("int64", "8000 0000 0000 0000"),
        ("uint64", "ffff ffff ffff ffff"),
        ("float32", "7fc0 0000"),
        ("float64", "7ff8 0000 0000 0000"),
    ],
)
def test_a_sunspec_sentinel_is_never_a_number_either_way(kind, wire):
    plain, data = cell(kind), bytes.fromhex(wire)
    codec = Cell(load_profile("sunspec-714"), plain.register)
    assert math.isnan(decoded(codec, data))
    assert codec.is_missing
    number = decoded(plain, data)
    assert not plain.is_missing
    with pytest.raises(ValueError, match="does not fit"):
        codec.encode(number)
    for extreme in (-math.inf, math.inf):
        codec.saturate(extreme)
        assert not codec.is_missing
