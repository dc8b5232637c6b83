"""Finds the reply among the bytes that an RTU line returned, or says what is wrong with them."""

from collections.abc import Iterator

from pymodbus.framer import FramerRTU

from ..errors import DeviceError
from .requests import EXCEPTION_FLAG, ModbusRequest, wrong_unit_error

ENVELOPE = 3  # bytes: the unit id and the CRC
_SHORTEST_FRAME = 5


def frame_of(unit: int, pdu: bytes) -> bytes:
    """The bytes on the line for that request or reply."""
    body = bytes((unit,)) + pdu
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


def last_reply(heard: bytes, unit: int, request: ModbusRequest) -> bytes | None:
    """The last sound frame that answers the request, among noise and other units' frames."""
    refusal = bytes((request.pdu[0] | EXCEPTION_FLAG,))
    start = len(heard)
    while (start := heard.rfind(unit, 0, start)) >= 0:
        for head, size in ((request.reply_head, request.reply_size), (refusal, 2)):
            pdu = heard[start + 1 : start + 1 + size]
            fits = pdu.startswith(head) and len(pdu) == size
            if fits and heard.startswith(frame_of(unit, pdu), start):
                return pdu
    return None


def odd_reply(heard: bytes, unit: int, request: ModbusRequest) -> DeviceError:
    """The error for bytes that hold no answer to the request."""
    frames = list(_sound_frames(heard))
    if own := [frame for frame in frames if frame[0] == unit]:
        return request.error(own[-1][1:-2])
    shown, size = heard[:16].hex(" "), request.reply_size + ENVELOPE
    start = heard.find(bytes((unit, request.pdu[0])))
    if frames and start < 0:
        return wrong_unit_error(frames[-1][0])
    if (start >= 0 and len(heard) - start < size) or heard == bytes((unit,)):
        return DeviceError(
            f"got an incomplete reply: it was cut short after {len(heard) - max(start, 0)} of "
            f"{size} bytes ({shown}). Check the wiring, and that the timeout is long enough"
        )
    if start >= 0 or len(heard) in (size, _SHORTEST_FRAME):
        return DeviceError(
            f"got a damaged reply, with a wrong checksum ({shown}). Check the wiring, its "
            "termination and the line settings"
        )
    return DeviceError(
        f"got {len(heard)} garbled bytes that are no RTU reply ({shown}). Check the baud rate, "
        "the parity and the transport"
    )


def _sound_frames(heard: bytes) -> Iterator[bytes]:
    """Every stretch that is as long as some reply would be, and ends in its own checksum."""
    for start in range(len(heard) - _SHORTEST_FRAME + 1):
        sizes = {_SHORTEST_FRAME, 8, _SHORTEST_FRAME + heard[start + 2]}
        for size in sorted(sizes | {len(heard)} if start == 0 else sizes):
            frame = heard[start : start + size]
            if len(frame) == size and frame == frame_of(frame[0], frame[1:-2]):
                yield frame
