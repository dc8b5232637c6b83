import math
import struct

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.protocol import messages, wire
from gridloop.protocol.messages import (
    Broadcast,
    Cues,
    Outage,
    OutageKind,
    Output,
    TrialCue,
    TwinCue,
)
from gridloop.protocol.topics import topic
from gridloop.protocol.wire import decode_broadcast, encode_broadcast

numbers = st.floats(-1e12, 1e12)
sessions = st.integers(wire.FIRST_SESSION, 2**32 - 1)
outages = st.builds(Outage, st.integers(0, 1), st.just(0)) | st.builds(
    Outage, st.integers(2, 3), st.integers(0, 5000)
)
cues = st.builds(
    Cues,
    st.none() | numbers,
    st.none() | st.just(TrialCue(0.0)) | st.builds(TrialCue, *[st.floats(0.01, 9)] * 4),
    st.lists(st.tuples(outages, st.integers(0, 5000)), max_size=16).map(tuple),
    st.none() | st.builds(TwinCue, numbers, st.booleans()),
    st.booleans(),
    st.none() | st.tuples(numbers, numbers),
    st.none() | numbers,
)


def test_the_documented_layout():
    frame = bytes.fromhex(
        "01 01 0123456789abcdef 04030201 000000000000f03f"
        "0000000000004840 0000000000001440 000000000000e03f 00000000000000c0"
        "17000000 000000000000d03f"
    )
    design = bytes.fromhex("0123456789abcdef")
    message = Broadcast(1, design, 0x01020304, 1.0, Output(48.0, 5.0, 0.5, -2.0), {23: 0.25})
    assert encode_broadcast(message) == frame
    assert decode_broadcast(frame) == message


@given(
    st.builds(
        Broadcast,
        st.integers(0, 2),
        st.binary(min_size=8, max_size=8),
        sessions,
        numbers,
        st.builds(Output, numbers, numbers, numbers, numbers),
        st.dictionaries(sessions, numbers, max_size=9),
        cues,
    )
)
def test_a_broadcast_survives_the_wire(message):
    assert decode_broadcast(encode_broadcast(message)) == message


def with_pairs(*pairs):
    plain = encode_broadcast(Broadcast(1, bytes(8), 99, 1.0, Output(0, 0, 0, 0), {}))
    return plain + b"".join(struct.pack("<Id", *pair) for pair in pairs)


@pytest.mark.parametrize(
    ("pairs", "meaning"),
    [
        ([(1, 3.0)], Cues(ramping=3.0)),
        ([(2, 1.5), (3, 2.0), (4, 0.35), (5, 0.4)], Cues(trial=TrialCue(1.5, 2.0, 0.35, 0.4))),
        ([(2, 0.0)], Cues(trial=TrialCue(0.0))),
        ([(6, 77.0), (7, 1.0)], Cues(twin=TwinCue(77.0, commanding=True))),
        ([(8, 6.0)], Cues(outages=((Outage(OutageKind.UNNAMED), 6),))),
        ([(8, 30 * 2**20 + 5)], Cues(outages=((Outage(OutageKind.SILENT, 7), 5),))),
        ([(9, 1.0)], Cues(goodbye=True)),
        ([(10, 47.5), (11, 0.5)], Cues(relayed=(47.5, 0.5))),
        ([(12, 50.0)], Cues(set_voltage=50.0)),
    ],
)
def test_each_cue_has_its_documented_keys_and_numbers(pairs, meaning):
    message = decode_broadcast(with_pairs(*pairs))
    assert (message.cues, encode_broadcast(message)) == (meaning, with_pairs(*pairs))


@pytest.mark.parametrize("pair", [(8, -1.0), (8, -1e300), (8, math.nan), (1, math.inf), (14, 1.0)])
def test_a_cue_that_means_nothing_is_passed_over(pair):
    assert decode_broadcast(with_pairs(pair)).cues == Cues()


@given(st.binary(max_size=53) | st.binary(min_size=54, max_size=54).map(lambda b: b"\2" + b[1:]))
def test_short_or_foreign_bytes_decode_to_nothing(payload):
    decoders = decode_broadcast, wire.decode_order, wire.decode_status
    assert [decode(payload) for decode in decoders] == [None] * 3


def test_an_oversized_order_is_refused():
    order = messages.Order("1", "apply", design="x" * wire.MAX_ORDER_BYTES)
    assert wire.decode_order(msgspec.json.encode(order)) is None


@given(st.text(min_size=1), st.text(min_size=1))
def test_no_name_can_add_a_level_or_a_wildcard_or_pose_as_another(one, other):
    ours = topic(one, "output", one)
    assert ours.count("/") == 3
    assert not set(ours) & set("+# \n\0")
    assert (ours == topic(one, "output", other)) == (one == other)
