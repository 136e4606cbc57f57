"""This module holds a picture's metadata, and packs it into the parts of docs/format.md."""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from tdnet.bitstream.container import METADATA_PARTS, Container, Part
from tdnet.bitstream.fields import damaged
from tdnet.errors import TDNetError
from tdnet.limits import Limits

_RESOLUTION = struct.Struct("<dd?")
_BYTES_A_TEXT = 256  # about what the objects of an empty one take in memory
_PLAIN_PARTS = {
    Part.ICC: "icc",
    Part.EXIF: "exif",
    Part.XMP: "xmp",
    Part.EXTENDED_XMP: "extended_xmp",
    Part.IPTC: "iptc",
    Part.COMMENT: "comment",
}


class Resolution(NamedTuple):
    """It is in pixels per inch or, with no unit, just the ratio that gives pixels their shape."""

    across: float
    down: float
    per_inch: bool = True

    @property
    def is_sound(self) -> bool:
        return 0 < self.across < math.inf and 0 < self.down < math.inf


class Text(NamedTuple):
    """This is one of PNG's keyed texts."""

    keyword: str
    value: str
    language: str = ""
    translated_keyword: str = ""


@dataclass(frozen=True)
class Metadata:
    """Whatever a picture lacks is empty."""

    icc: bytes = b""
    exif: bytes = b""  # from its TIFF header on
    xmp: bytes = b""
    extended_xmp: bytes = b""
    iptc: bytes = b""
    comment: bytes = b""
    resolution: Resolution | None = None
    texts: tuple[Text, ...] = ()

    def to_parts(self) -> dict[Part, bytes]:
        parts = {kind: getattr(self, name) for kind, name in _PLAIN_PARTS.items()}
        if self.resolution:
            parts[Part.RESOLUTION] = _RESOLUTION.pack(*self.resolution)
        parts[Part.TEXT] = b"".join(
            field.replace("\0", " ").encode(errors="replace") + b"\0"
            for text in self.texts
            for field in text
        )
        return {kind: content for kind, content in parts.items() if content}

    @classmethod
    def from_parts(cls, parts: Mapping[Part, bytes]) -> Self:
        return cls(
            **{name: parts.get(kind, b"") for kind, name in _PLAIN_PARTS.items()},
            resolution=_unpack_resolution(parts.get(Part.RESOLUTION)),
            texts=_unpack_texts(parts.get(Part.TEXT, b"")),
        )

    @classmethod
    def stored_in(cls, container: Container, limits: Limits) -> Self:
        kinds = container.parts.keys() & METADATA_PARTS
        parts = {kind: container.parts[kind].unpack() for kind in kinds}
        check_text_count(parts.get(Part.TEXT, b"").count(0) // len(Text._fields), limits)
        return cls.from_parts(parts)


def check_text_count(count: int, limits: Limits) -> None:
    if count > (most := -(-limits.max_metadata // _BYTES_A_TEXT)):
        raise TDNetError(
            f"the metadata has more than {most:,} texts, which is past the limit; "
            "raise --max-metadata (Limits.max_metadata) if you trust it."
        )


def _unpack_resolution(content: bytes | None) -> Resolution | None:
    if content is None:
        return None
    if len(content) == _RESOLUTION.size and content[-1] <= 1:
        resolution = Resolution(*_RESOLUTION.unpack(content))
        if resolution.is_sound:
            return resolution
    raise damaged("its resolution is out of range")


def _unpack_texts(content: bytes) -> tuple[Text, ...]:
    *fields, rest = content.decode(errors="replace").split("\0")
    each = len(Text._fields)
    if rest or len(fields) % each:
        raise damaged("its text is cut short")
    return tuple(Text(*fields[first : first + each]) for first in range(0, len(fields), each))
