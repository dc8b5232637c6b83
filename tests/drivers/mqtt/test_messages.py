import msgspec
from hypothesis import given
from hypothesis import strategies as st

from gridloop.protocol import messages
from gridloop.protocol.messages import Broadcast, decode_broadcast, encode_broadcast, topic

numbers = st.floats(-1e12, 1e12)
sessions = st.integers(0, 2**32 - 1)


def test_the_documented_layout():
    frame = bytes.fromhex(
        "01 01 0123456789abcdef 04030201 000000000000f03f"
        "0000000000004840 0000000000001440 000000000000e03f 00000000000000c0"
        "07000000 000000000000d03f"
    )
    design = bytes.fromhex("0123456789abcdef")
    message = Broadcast(1, design, 0x01020304, 1.0, (48.0, 5.0, 0.5, -2.0), [(7, 0.25)])
    assert encode_broadcast(message) == frame
    assert decode_broadcast(frame) == message


@given(
    st.builds(
        Broadcast,
        st.integers(0, 2),
        st.binary(min_size=8, max_size=8),
        sessions,
        numbers,
        st.tuples(numbers, numbers, numbers, numbers),
        st.lists(st.tuples(sessions, numbers), max_size=9),
    )
)
def test_a_broadcast_survives_the_wire(message):
    assert decode_broadcast(encode_broadcast(message)) == message


@given(st.binary(max_size=53) | st.binary(min_size=54, max_size=54).map(lambda b: b"\2" + b[1:]))
def test_short_or_foreign_bytes_decode_to_nothing(payload):
    decoders = decode_broadcast, messages.decode_order, messages.decode_status
    assert [decode(payload) for decode in decoders] == [None] * 3


def test_an_oversized_order_is_refused():
    order = messages.Order("1", "apply", design="x" * messages.MAX_ORDER_BYTES)
    assert messages.decode_order(msgspec.json.encode(order)) is None


@given(st.text(min_size=1), st.text(min_size=1))
def test_no_name_can_add_a_level_or_a_wildcard_or_pose_as_another(one, other):
    ours = topic(one, "output", one)
    assert ours.count("/") == 3
    assert not set(ours) & set("+# \n\0")
    assert (ours == topic(one, "output", other)) == (one == other)
