"""A gain map's parameters say what its levels mean. They come in ISO's, Adobe's or Apple's form."""

import math
import re
import struct
from typing import NamedTuple, Self

from PIL.ExifTags import Base

from tdnet.images.metadata.exif import Directory, ExifBlock

ISO_PREFIX = b"urn:iso:std:iso:ts:21496:-1\0"  # what a JPEG's segment starts with
XMP_NAMESPACE = b"http://ns.adobe.com/hdr-gain-map/1.0/"
_THREE_CHANNELS, _IN_BASE_SPACE = 0x80, 0x40
_BACKWARD, _ONE_DENOMINATOR = 4, 8  # flags of a draft, which libultrahdr 1 wrote
_DENOMINATOR = 1_000_000
_LARGEST = 1000  # keeps each numerator within 31 bits
# The fields of a Channel have these names in XMP, and these values if they are not there.
_XMP_FIELDS = {"GainMapMin": 0, "GainMapMax": math.nan, "Gamma": 1}
_XMP_FIELDS |= {"OffsetSDR": 1 / 64, "OffsetHDR": 1 / 64}
_APPLE_NOTE, _APPLE_HEADROOM, _APPLE_GAIN = b"Apple iOS\0", 33, 48


class Channel(NamedTuple):
    least: float  # the gain in stops at level 0
    most: float  # and at level 255
    gamma: float = 1
    base_offset: float = 0
    hdr_offset: float = 0


class GainParameters(NamedTuple):
    channels: tuple[Channel, ...]  # one, or red, green and blue
    base_headroom: float  # in stops; a screen with no more shows the picture without its map
    hdr_headroom: float  # and one with as much applies all of it
    is_in_base_space: bool = True  # or else in the colour space of the map's profile

    @classmethod
    def from_iso(cls, content: bytes) -> Self | None:
        """None means that they are malformed, or that the main picture is the HDR one."""
        if len(content) < 5 or any(content[:2]) or content[4] & _BACKWARD:
            return None
        flags, count = content[4], 17 if content[4] & _THREE_CHANNELS else 7
        try:
            if flags & _ONE_DENOMINATOR:
                below, *above = struct.unpack_from(f">I{count}i", content, 5)
                numbers = [numerator / below for numerator in above]
            else:
                pairs = struct.unpack_from(">" + "iI" * count, content, 5)
                numbers = [a / b for a, b in zip(pairs[::2], pairs[1::2], strict=True)]
        except (struct.error, ZeroDivisionError):
            return None
        channels = tuple(Channel(*numbers[n : n + 5]) for n in range(2, count, 5))
        return cls(channels, numbers[0], numbers[1], bool(flags & _IN_BASE_SPACE))._if_sound()

    @classmethod
    def from_xmp(cls, packet: bytes) -> Self | None:
        if XMP_NAMESPACE not in packet or re.search(rb"BaseRenditionIsHDR\W{1,9}[Tt]rue", packet):
            return None
        fields = [_numbers(packet, name) or [usual] for name, usual in _XMP_FIELDS.items()]
        if not {len(field) for field in fields} <= {1, 3}:
            return None
        count = max(map(len, fields))
        channels = tuple(Channel(*(f[n % len(f)] for f in fields)) for n in range(count))
        least = _numbers(packet, "HDRCapacityMin") or [0]
        most = _numbers(packet, "HDRCapacityMax") or [max(channel.most for channel in channels)]
        return cls(channels, least[0], most[0])._if_sound()

    def as_iso(self) -> bytes:
        flags = _THREE_CHANNELS * (len(self.channels) > 1) | _IN_BASE_SPACE * self.is_in_base_space
        fractions = (struct.pack(">iI", round(n * _DENOMINATOR), _DENOMINATOR) for n in self._all())
        return b"".join([bytes(4), bytes([flags]), *fractions])

    def as_xmp(self) -> tuple[bytes, bytes]:
        """A description gets these attributes and elements. Only the latter can hold three."""
        fields = dict(zip(_XMP_FIELDS, zip(*self.channels, strict=True), strict=True))
        fields |= {"HDRCapacityMin": (self.base_headroom,), "HDRCapacityMax": (self.hdr_headroom,)}
        attributes, elements = ' hdrgm:BaseRenditionIsHDR="False"', ""
        for name, values in fields.items():
            if len(set(values)) == 1:
                attributes += f' hdrgm:{name}="{values[0]:.6f}"'
            else:
                items = "".join(f"<rdf:li>{value:.6f}</rdf:li>" for value in values)
                elements += f"<hdrgm:{name}><rdf:Seq>{items}</rdf:Seq></hdrgm:{name}>"
        return attributes.encode(), elements.encode()

    def _all(self) -> list[float]:
        return [self.base_headroom, self.hdr_headroom, *(n for each in self.channels for n in each)]

    def _if_sound(self) -> Self | None:
        is_ordered = all(each.least <= each.most and each.gamma > 0 for each in self.channels)
        is_brighter = 0 <= self.base_headroom < self.hdr_headroom
        is_bound = all(abs(number) <= _LARGEST for number in self._all())
        return self if is_ordered and is_brighter and is_bound else None


def apple_headroom(packet: bytes, exif: bytes) -> float | None:
    """It is in stops. The map's XMP states it as a ratio, or else the camera's note gives it.

    The formula is from Apple's article "Applying Apple HDR effect to your photos".
    """
    if stated := _numbers(packet, "HDRGainMapHeadroom"):
        stops = math.log2(max(stated[0], 1))
    else:
        note = ExifBlock(exif).value(Directory.PHOTO, Base.MakerNote)
        tags = ExifBlock(b"MM\0*\0\0\0\x0e" + note[8:] if note.startswith(_APPLE_NOTE) else b"")
        headroom, gain = (tags.number(Directory.MAIN, n) for n in (_APPLE_HEADROOM, _APPLE_GAIN))
        if headroom is None or gain is None:
            return None
        if headroom < 1:
            stops = 1.8 - 20 * gain if gain <= 0.01 else 1.601 - 0.101 * gain
        else:
            stops = 3 - 70 * gain if gain <= 0.01 else 2.303 - 0.303 * gain
    return stops if 0.01 < stops < 32 else None


def _numbers(packet: bytes, name: str) -> list[float]:
    """A property is an attribute, an element, or an element that holds a sequence."""
    spelling = rb":%b(?:\s*+=\s*+[\"']([^\"']{1,99})|>(.{1,999}?)</[\w.-]++:%b>)"
    match = re.search(spelling % (2 * (name.encode(),)), packet, re.DOTALL)
    text = re.sub(rb"<[^<>]*+>", b" ", match[1] or match[2]) if match else b""
    try:
        return [float(word) for word in text.replace(b",", b" ").split()]
    except ValueError:
        return [math.nan]
