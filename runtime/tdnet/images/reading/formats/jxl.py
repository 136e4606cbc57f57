"""This module reads the header and the boxes of JPEG XL (ISO/IEC 18181), which its plugin hides."""

import math
import struct
from dataclasses import replace
from typing import IO, NamedTuple

from PIL import Image

from tdnet.bitstream.depth import HLG, NIT, PQ, UNSPECIFIED, LightLevels
from tdnet.errors import TDNetError, notify
from tdnet.images.colour.spaces import Cicp
from tdnet.images.metadata.move import UPRIGHT
from tdnet.images.reading.formats.boxes import boxes
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.refusals import many_bands, misread
from tdnet.images.reading.samples import samples_of
from tdnet.limits import Limits

SIGNATURE = b"\xff\x0a"
USUAL_PEAK, HDR_PEAKS = 255, {PQ: 10_000, HLG: 1000}  # nits, where none is stated
_HEADER_BYTES = 4096  # the names of extra channels can be long
_LARGEST_BOX = 1 << 26  # once unpacked
_LOST_BOXES = {b"Exif": "EXIF", b"xml ": "XMP", b"jumb": "content credentials"}
# A number is two bits that choose one of four (offset, further bits).
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_PREVIEW_EIGHTHS = ((16, 0), (32, 0), (1, 5), (33, 9))
_PREVIEW_SIDE = ((1, 6), (65, 8), (321, 10), (1345, 12))
_INTEGER_BITS = ((8, 0), (10, 0), (12, 0), (1, 6))
_FLOAT_BITS = ((32, 0), (16, 0), (24, 0), (1, 6))
_EXTRA_CHANNELS = ((0, 0), (1, 0), (2, 4), (1, 12))
ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
_SHIFT = ((0, 0), (3, 0), (4, 0), (1, 3))
_NAME_SIZE = ((0, 0), (0, 4), (16, 5), (48, 10))
_COORDINATE = ((0, 19), (0, 19), (0, 20), (0, 21))  # which is only skipped
_GREY, _XYB, _CUSTOM = 1, 2, 2  # two spaces; a white or primaries
_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_ALPHA, _DEPTH, _SPOT_COLOUR, _SELECTION, _BLACK = range(5)
_LOST_CHANNELS = {_DEPTH: "depth map", _SELECTION: "editing masks"}
_Choices = tuple[tuple[int, int], ...]


class Header(NamedTuple):
    size: tuple[int, int]
    orientation: int = UPRIGHT
    is_animated: bool = False
    bits: int = 8
    roles: tuple[int, ...] = ()  # of the channels besides the colours
    is_premultiplied: bool = False
    transfer: int = UNSPECIFIED  # by the numbers of H.273, unless a profile or a gamma gives it
    peak: float = USUAL_PEAK


def check_header(file: IO[bytes], limits: Limits) -> None:
    header = header_of(file)
    limits.check_size(*header.size)
    if header.is_animated:
        raise TDNetError(
            "this JXL is an animation, and its Pillow plugin cannot choose a frame; "
            "convert it to an animated PNG first."
        )
    if _BLACK in header.roles:
        raise misread("JPEG XL in CMYK")
    if max(header.roles, default=0) > _BLACK or header.roles.count(_ALPHA) > 1:
        raise many_bands("JPEG XL", f"{len(header.roles)} extra")


def refuse_deep_grey_with_alpha(image: Image.Image, file: IO[bytes]) -> None:
    """Only one with further channels comes to the plugin."""
    if image.mode == "LA" and header_of(file).bits > 8:
        raise misread("JPEG XL of grey and alpha in more than 8 bits")


def header_of(file: IO[bytes]) -> Header:
    file.seek(0)
    data = memoryview(file.read())
    if data[:2] != SIGNATURE:
        pieces = (
            content[4:] if kind == b"jxlp" else content  # a piece starts with its number
            for kind, content in boxes(data)
            if kind in (b"jxlc", b"jxlp")
        )
        data = memoryview(b"".join(piece[:_HEADER_BYTES] for piece in pieces))
    return Bits(data[len(SIGNATURE) : _HEADER_BYTES]).header()


def add_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    if getattr(image, "jpeg", False):  # the plugin has rebuilt the JPEG, and read that
        return
    header = header_of(file)
    facts.turned, facts.bits, facts.is_turn_final = header.orientation, header.bits, True
    facts.lost_pictures += [_LOST_CHANNELS[role] for role in header.roles if role in _LOST_CHANNELS]
    if header.is_premultiplied and image.mode in ("LA", "RGBA"):
        facts.samples = replace(samples_of(image, None), premultiplied=True)
    file.seek(0)
    for kind, content in boxes(memoryview(file.read())):
        is_packed = kind == b"brob"
        if is_packed:
            kind, content = bytes(content[:4]), content[4:]
        if kind == b"jhgm":
            facts.lost_pictures.append("HDR gain map")
        elif kind in _LOST_BOXES:
            plain = _unpacked(content) if is_packed else bytes(content)
            if plain is None or kind == b"jumb":
                facts.lost_metadata.append(_LOST_BOXES[kind])
            elif kind == b"xml ":
                facts.add("xmp", plain)
            else:
                has_offset = not plain.startswith((b"II", b"MM"))  # the plugin writes none
                facts.file_exif = plain[4 + int.from_bytes(plain[:4]) :] if has_offset else plain
                if is_packed:
                    facts.add("exif", facts.file_exif)
                elif has_offset and facts.info.get("exif") == plain:
                    facts.info["exif"] = facts.file_exif
    if header.transfer in HDR_PEAKS and image.mode[0] != "R":  # a profile for RGB has a tag
        facts.cicp = Cicp(UNSPECIFIED, header.transfer)
    is_usual = header.peak in (USUAL_PEAK, HDR_PEAKS.get(header.transfer))
    if 0 < header.peak < math.inf and not is_usual:
        peak = round(NIT * header.peak)  # in PQ, libjxl too takes it for the brightest pixel's
        is_pq = header.transfer == PQ
        facts.light_levels = LightLevels(content=(peak, 0)) if is_pq else LightLevels(peak=peak)
    profile = facts.info.get("icc_profile") or b""  # libjxl makes one, and names it for its space
    is_linear = "_Lin".encode("utf-16-be") in profile
    if is_linear and (header.bits <= 8 or any(header.roles)):
        notify("the JPEG XL plugin gives it as 8 bits of linear light, which coarsens the shadows.")


def _unpacked(content: memoryview) -> bytes | None:
    import brotli

    unpacker = brotli.Decompressor()
    try:
        plain = unpacker.process(bytes(content), output_buffer_limit=_LARGEST_BOX)
    except brotli.error:
        return None
    return bytes(plain) if unpacker.is_finished() else None


class Bits:
    """The bits of each byte are read from the lowest up."""

    def __init__(self, data: memoryview) -> None:
        self._left, self._position = int.from_bytes(data, "little"), 0

    def header(self) -> Header:
        size = self._size()
        if self.take(1):  # all is as by default
            return Header(size)
        orientation, peak = UPRIGHT, USUAL_PEAK
        if has_extra_fields := self.take(1):
            orientation += self.take(3)
            if self.take(1):  # a size to show it at
                self._size()
            if self.take(1):
                self._sides(_PREVIEW_EIGHTHS if self.take(1) else _PREVIEW_SIDE)
            if self.take(1):
                return Header(size, orientation, is_animated=True)
        bits = self._depth()
        self.take(1)
        channels = [self._channel() for _ in range(self._number(_EXTRA_CHANNELS))]
        roles = tuple(role for role, _ in channels)
        self.take(1)
        transfer = self._colours()
        if has_extra_fields and not self.take(1):
            (peak,) = struct.unpack("<e", self.take(16).to_bytes(2, "little"))
        is_premultiplied = (_ALPHA, True) in channels
        return Header(size, orientation, False, bits, roles, is_premultiplied, transfer, peak)

    def layout(self) -> tuple[int, int, int]:
        """These are the bits of the size and of the channels, and the bytes of the whole header.

        It must be as imagecodecs writes it: with no extra fields.
        """
        self._size()
        size = self._position
        self.take(2)
        self._depth()
        self.take(1)
        for _ in range(self._number(_EXTRA_CHANNELS)):
            self._channel()
        self.take(1)
        channels = self._position - size - 2
        self._colours()
        return size, channels, -(-(self._position + 3) // 8)

    def _colours(self) -> int:
        """It gives the transfer, if that has a number."""
        if self.take(1):
            return UNSPECIFIED
        has_profile, space = self.take(1), self._number(ENUM)
        if has_profile:
            return UNSPECIFIED
        for coordinates in {_GREY: (2,), _XYB: ()}.get(space, (2, 6)):  # the white, the primaries
            for _ in range(coordinates * (self._number(ENUM) == _CUSTOM)):
                self._number(_COORDINATE)
        transfer = UNSPECIFIED
        if space != _XYB and self.take(1):
            self.take(24)  # a gamma
        elif space != _XYB:
            transfer = self._number(ENUM)
        self._number(ENUM)  # the intent
        return transfer

    def _size(self) -> tuple[int, int]:
        return self._sides(((1, 5),), unit=8) if self.take(1) else self._sides(_SIDE)

    def _sides(self, choices: _Choices, unit: int = 1) -> tuple[int, int]:
        height = self._number(choices) * unit
        ratio = _RATIOS[self.take(3)]
        return height * ratio[0] // ratio[1] if ratio else self._number(choices) * unit, height

    def _depth(self) -> int:
        is_float = self.take(1)
        bits = self._number(_FLOAT_BITS if is_float else _INTEGER_BITS)
        self.take(4 * is_float)  # the bits of the exponent
        return bits

    def _channel(self) -> tuple[int, bool]:
        """An extra channel has a role, and the colours may be premultiplied by it."""
        if self.take(1):
            return _ALPHA, False
        role = self._number(ENUM)
        self._depth()
        self._number(_SHIFT)
        self.take(8 * self._number(_NAME_SIZE) + 64 * (role == _SPOT_COLOUR))
        return role, role == _ALPHA and bool(self.take(1))

    def _number(self, choices: _Choices) -> int:
        offset, count = choices[self.take(2) if len(choices) > 1 else 0]
        return offset + self.take(count)

    def take(self, count: int) -> int:
        self._left, taken = divmod(self._left, 1 << count)
        self._position += count
        return taken
