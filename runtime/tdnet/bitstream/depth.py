"""These parts say what a deep picture's signal stands for, and which samples are kept exactly."""

import math
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.fields import Packed, damaged

UNSPECIFIED, LINEAR, PQ, HLG = 2, 8, 16, 18  # code points of ITU-T H.273
HDR_NAMES = {PQ: "PQ", HLG: "HLG"}
LARGEST_VALUE = 1e38  # maps mark gaps with the largest float, and do not always say so
_POWERS = 1 / 16, 2
NIT = 10_000  # in the unit of light levels
_FIELDS, _LIGHT_LEVELS = struct.Struct("<c4B8d"), struct.Struct("<8H5I")
_SIZES = {b"u": (1, 2, 4, 8), b"i": (1, 2, 4, 8), b"f": (2, 4, 8)}


class LightLevels(NamedTuple):
    """These tell a screen how to fit HDR to itself. What is not stated is 0."""

    display: tuple[int, ...] = (0,) * 10  # the one that it was mastered on, as in PNG's mDCV
    content: tuple[int, ...] = (0, 0)  # the brightest pixel and the mean, as in PNG's cLLI
    peak: int = 0  # JPEG XL's intensity target


class Depth(NamedTuple):
    """The fields are those of docs/format.md."""

    dtype: np.dtype[Any]
    bits: int
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    low: float = 0.0  # the value of the signal's 0
    high: float = 1.0
    knee: float = 0.0
    power: float = 1.0
    black: float = 0.0  # the value that is shown so
    white: float = 1.0
    opaque: float = 1.0
    no_data: float = math.nan
    light_levels: LightLevels = LightLevels()

    @property
    def is_tone_mapped(self) -> bool:
        return self.transfer in (LINEAR, PQ, HLG)


class Marks(NamedTuple):
    where: NDArray[np.bool_]  # (height, width, planes)
    values: NDArray[Any]  # one for each that is set, or a single one for them all


def pack_depth(depth: Depth) -> Packed:
    fields = _FIELDS.pack(depth.dtype.kind.encode(), depth.dtype.itemsize, *depth[1:-1])
    display, content, peak = depth.light_levels
    levels = _LIGHT_LEVELS.pack(*display, *content, peak)
    return Packed.of(fields + levels if any(levels) else fields)


def stated_depth(container: Container) -> Depth | None:
    """An 8-bit picture has none."""
    part = container.parts.get(Part.DEPTH)
    if part is None:
        return None
    if part.size - _FIELDS.size not in (0, _LIGHT_LEVELS.size):
        raise damaged("its depth has the wrong size")
    content = part.unpack()
    kind, size, *fields = _FIELDS.unpack_from(content)
    if rest := content[_FIELDS.size :]:
        numbers = _LIGHT_LEVELS.unpack(rest)
        fields.append(LightLevels(numbers[:10], numbers[10:12], numbers[12]))
    if size not in _SIZES.get(kind, ()):
        raise damaged("its sample type is unknown")
    depth = Depth(np.dtype(f"<{kind.decode()}{size}"), *fields)
    if not _is_sound(depth):
        raise damaged("its depth is out of range")
    return depth


def _is_sound(depth: Depth) -> bool:
    ends: Any = (np.finfo if depth.dtype.kind == "f" else np.iinfo)(depth.dtype)
    return (
        1 <= depth.bits <= 8 * depth.dtype.itemsize
        and all(abs(number) <= LARGEST_VALUE for number in depth[4:-2])
        and float(ends.min) <= depth.low <= depth.high <= float(ends.max)
        and depth.knee >= 0
        and _POWERS[0] <= depth.power <= _POWERS[1]
        and depth.black != depth.white
        and depth.opaque > 0
    )


def pack_marks(values: NDArray[Any], where: NDArray[np.bool_]) -> Packed:
    kept = values[where].astype(values.dtype.newbyteorder("<"))
    bits = kept.view(f"u{kept.itemsize}")  # NaN equals nothing
    kept = kept[:1] if (bits == bits[0]).all() else kept
    return Packed.of(np.packbits(where).tobytes() + kept.tobytes())


def stored_marks(container: Container, depth: Depth) -> Marks | None:
    part, header = container.parts.get(Part.MARKS), container.header
    if part is None or part.is_cut:
        return None
    shape = header.height, header.width, 1 if header.grey else 3
    samples, size = math.prod(shape), depth.dtype.itemsize
    start = -(-samples // 8)
    count, odd = divmod(part.size - start, size)
    if odd or not 1 <= count <= samples:
        raise damaged("its marks have the wrong size")
    content = part.unpack()
    where = np.unpackbits(np.frombuffer(content, np.uint8, start), count=samples).view(bool)
    if count not in (1, np.count_nonzero(where)):
        raise damaged("its marks have the wrong size")
    return Marks(where.reshape(shape), np.frombuffer(content, depth.dtype, offset=start))
