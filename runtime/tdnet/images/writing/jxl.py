"""imagecodecs calls every deep JPEG XL linear sRGB, so this module states its true colour space.

The file is lossless, and so its pixels do not depend on the header's colours (ISO/IEC 18181-1).
"""

import struct
from collections.abc import Mapping
from typing import Any

import imagecodecs
from numpy.typing import NDArray

from tdnet.bitstream.depth import HLG, LINEAR, PQ, UNSPECIFIED, Depth
from tdnet.bitstream.fields import varints
from tdnet.images.colour.spaces import SRGB_TRANSFER, Cicp
from tdnet.images.reading.formats.boxes import boxes
from tdnet.images.reading.formats.jxl import ENUM, HDR_PEAKS, SIGNATURE, USUAL_PEAK, Bits
from tdnet.images.writing.avif import box

_EFFORT = 3
_D65, _RELATIVE_INTENT = 1, 1
_PRIMARIES = {1: 1, UNSPECIFIED: 1, 9: 9, 12: 11}  # its own numbers, for those with that white
_TRANSFERS = (1, LINEAR, SRGB_TRANSFER, PQ, HLG)
_ICC_HEADER, _LARGEST_HALF = 128, 65504


class _Writer:
    def __init__(self) -> None:
        self._bits, self._count = 0, 0

    def put(self, value: int, count: int) -> None:
        self._bits, self._count = self._bits | value << self._count, self._count + count

    def put_enum(self, value: int) -> None:
        choice = max(index for index, (offset, _) in enumerate(ENUM) if offset <= value)
        self.put(choice | value - ENUM[choice][0] << 2, 2 + ENUM[choice][1])

    def __bytes__(self) -> bytes:
        return self._bits.to_bytes(-(-self._count // 8), "little")


def jxl_file(
    values: NDArray[Any],
    depth: Depth,
    cicp: Cicp | None,
    profile: bytes,
    metadata: Mapping[str, Any],
    peak: float,
) -> bytes:
    """The peak is in nits, or 0 if none is stated."""
    grey, bits = values.shape[2] < 3, depth.bits if values.dtype.kind == "u" else None
    planes = values[..., 0] if values.shape[2] == 1 else values
    bare = imagecodecs.jpegxl_encode(
        planes, lossless=True, effort=_EFFORT, bitspersample=bits, usecontainer=True
    )
    parts = list(boxes(memoryview(bare)))
    stream = b"".join(
        part[4 * (kind == b"jxlp") :] for kind, part in parts if kind in (b"jxlc", b"jxlp")
    )
    if cicp is None and not profile:
        cicp = Cicp(1, LINEAR if depth.transfer == LINEAR else SRGB_TRANSFER)
    elif cicp and profile and not (cicp.primaries in _PRIMARIES and cicp.transfer in _TRANSFERS):
        cicp = None
    elif cicp and not profile and cicp.transfer not in _TRANSFERS:  # it stands for sRGB
        cicp = Cicp(1, SRGB_TRANSFER)
    held = {b"Exif": metadata.get("exif"), b"xml ": metadata.get("xmp")}
    first = [box(kind, part) for kind, part in parts if kind in (b"JXL ", b"ftyp", b"jxll")]
    first += [box(kind, content) for kind, content in held.items() if content]
    peak = min(peak, _LARGEST_HALF) or HDR_PEAKS.get(depth.transfer, USUAL_PEAK)
    return b"".join(first) + box(b"jxlc", _with_colours(stream, grey, cicp, profile, peak))


def _with_colours(
    stream: bytes, grey: bool, cicp: Cicp | None, profile: bytes, peak: float
) -> bytes:
    """The size and the channels are copied, and the frame follows at a whole byte."""
    head = memoryview(stream)[len(SIGNATURE) :][:256]
    size, channels, end = Bits(head).layout()
    old, new = Bits(head), _Writer()
    new.put(old.take(size), size)
    old.take(2)
    new.put(0b10, 8)  # it has the extra fields, which are all zero up to here
    new.put(old.take(channels), channels)
    new.put((cicp is None) << 1, 2)
    new.put_enum(grey)
    if cicp:
        for number in [_D65] if grey else [_D65, _PRIMARIES.get(cicp.primaries, 1)]:
            new.put_enum(number)
        new.put(0, 1)  # no gamma
        new.put_enum(cicp.transfer)
        new.put_enum(_RELATIVE_INTENT)
    new.put(int.from_bytes(struct.pack("<e", peak), "little") << 1, 50)  # the tone mapping
    new.put(0b100, 3)  # no extensions, and the usual transforms
    if cicp is None:
        _put_profile(new, profile)
    return SIGNATURE + bytes(new) + stream[len(SIGNATURE) + end :]


def _put_profile(writer: _Writer, profile: bytes) -> None:
    """It is stored with the least that the format allows: no tags' commands, and 8 bits a byte."""
    guess = bytearray(_ICC_HEADER)
    guess[:4], guess[8], guess[12:24] = len(profile).to_bytes(4), 4, b"mntrRGB XYZ "
    guess[36:40], guess[70:74], guess[78:84] = b"acsp", b"\xf6\xd6\0\1", b"\xd3-" + profile[4:8]
    for start, rest in ((b"A", b"PPL"), (b"M", b"SFT"), (b"SG", b"I "), (b"SU", b"NW")):
        if profile.startswith(start, 40):
            guess[40 + len(start) : 44] = rest
    misses = bytes((found - guessed) % 256 for found, guessed in zip(profile, guess, strict=False))
    commands = varints(0, 1, len(profile) - _ICC_HEADER)  # no tags, and then the rest as it is
    packed = varints(len(profile), len(commands)) + commands + misses + profile[_ICC_HEADER:]
    writer.put(3 | len(packed) % 4096 << 2, 14)  # its size, in the longest of its four forms
    for shift in range(12, len(packed).bit_length(), 8):
        writer.put(1 | (len(packed) >> shift) % 256 << 1, 9)
    writer.put(0, 1)
    writer.put(0b1111_1_00_1_0, 9)  # no copies, one context, a prefix code, and plain symbols
    writer.put(0b1111111_0111_1, 12)  # 256 of them
    writer.put(0b10 << 22, 38)  # of the 18 lengths of a code, only 8 occurs
    reversed_bits = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
    writer.put(int.from_bytes(packed.translate(reversed_bits), "little"), 8 * len(packed))
