"""What a master needs from the frames that c104 receives.

c104 gives each point one type, and drops any other. An outstation that follows the standard sends two for one point:
with a time tag when it changes, and with none when it is interrogated. So the objects are read here.
"""

import math
import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from gridmodel.telemetry import UNKNOWN

_HEADER = struct.Struct("<2xB3xBBBxH")  # first control octet, type, variable structure, cause, common address
_FLOAT, _TAG = struct.Struct("<fB"), struct.Struct("<HBBBBB")
_SPONTANEOUS, _INTERROGATION, _FIRST_CONTROL_TYPE = 3, 100, 45
_TEST, _NEGATIVE, _SEQUENCE = 0x80, 0x40, 0x80
_INVALID, _NOT_TOPICAL, _SUBSTITUTED, _BLOCKED, _OVERFLOW = 0x80, 0x40, 0x20, 0x10, 0x01
_DOUBTFUL = _INVALID | _NOT_TOPICAL | _BLOCKED
# Single points, double points and short floats: the kind of each type, and whether it has a tag.
_TYPES = {1: ("single", False), 3: ("double", False), 13: ("float", False)}
_TYPES |= {30: ("single", True), 31: ("double", True), 36: ("float", True)}


class Item(NamedTuple):
    address: int
    is_status: bool
    value: float  # NaN for a reading that is flagged; a status is 1, 0 or UNKNOWN
    tag: float  # POSIX seconds, or NaN


class FrameError(ValueError):
    """A frame that cannot be used. The message says why, and is the same for all its like."""


def is_spontaneous(frame: bytes) -> bool:
    return len(frame) > _HEADER.size and not frame[2] & 1 and frame[8] & 0x3F == _SPONTANEOUS


def items_of(frame: bytes, station: int) -> list[Item]:
    if len(frame) < _HEADER.size:
        return []
    control, kind, structure, cause, address = _HEADER.unpack_from(frame)
    if control & 1 or cause & _TEST:
        return []
    if kind == _INTERROGATION and cause & _NEGATIVE:
        raise FrameError(f"the outstation refuses to be interrogated at the common address {station}")
    if kind >= _FIRST_CONTROL_TYPE:
        return []
    if address != station:
        raise FrameError(f"what comes from the common address {address} is ignored")
    if kind not in _TYPES:
        raise FrameError(f"points of type {kind} are ignored, as only short floats, single and double points are read")
    return list(_items(frame[_HEADER.size :], structure, *_TYPES[kind]))


def _items(body: bytes, structure: int, kind: str, is_tagged: bool) -> Iterator[Item]:
    """In a sequence only the first object has an address, and the others follow on from it."""
    count, is_sequence = structure & 0x7F, bool(structure & _SEQUENCE)
    width = _FLOAT.size if kind == "float" else 1
    step = width + _TAG.size * is_tagged + 3 * (not is_sequence)
    if len(body) != count * step + 3 * is_sequence:
        raise FrameError("a frame's length does not fit its objects, so it is ignored")
    for k in range(count):
        at = 3 + k * step
        address = int.from_bytes(body[:3], "little") + k if is_sequence else int.from_bytes(body[at - 3 : at], "little")
        tag = _tag(body, at + width) if is_tagged else math.nan
        if kind == "float":
            value, quality = _FLOAT.unpack_from(body, at)
            is_sound = math.isfinite(value) and not quality & (_DOUBTFUL | _SUBSTITUTED | _OVERFLOW)
            yield Item(address, False, value if is_sound else math.nan, tag)
        else:
            status = body[at] & 1 if kind == "single" else {1: 0, 2: 1}.get(body[at] & 3, UNKNOWN)
            yield Item(address, True, UNKNOWN if body[at] & _DOUBTFUL else status, tag)


def _tag(body: bytes, at: int) -> float:
    """CP56Time2a, taken as UTC."""
    milliseconds, minute, hour, day, month, year = _TAG.unpack_from(body, at)
    try:
        start = datetime(2000 + (year & 0x7F), month & 0x0F, day & 0x1F, hour & 0x1F, minute & 0x3F, tzinfo=UTC)
    except ValueError:
        return math.nan
    return math.nan if minute & _INVALID else float(start.timestamp() + milliseconds / 1000)
