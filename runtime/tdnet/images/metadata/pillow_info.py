"""Metadata goes to and from a PIL image's `info`, under the keys that Pillow's plugins use."""

import re
import struct
from collections.abc import Iterator, Mapping
from typing import Any

from PIL import Image

from tdnet.images.metadata.exif_text import exif_bytes
from tdnet.images.metadata.record import Metadata, Resolution, Text

EXIF_PREFIX = b"Exif\0\0"
_EXIF_PREFIXES = re.compile(rb"\A(?:Exif\0\0)++")
PNG_XMP_KEYWORD = "XML:com.adobe.xmp"
IPTC_RESOURCE = 0x0404  # its number among Photoshop's resources, where JPEG keeps it
# What Pillow raises when it reads or writes malformed EXIF.
EXIF_ERRORS = (SyntaxError, ValueError, TypeError, OSError, KeyError, AttributeError, struct.error)

# Strings under these keys are not a PNG's text.
_NOT_TEXT = {"comment", "xmp", PNG_XMP_KEYWORD, "compression", "icc_profile_type"}
# Pillow gives these a meaning, so a text with such a keyword goes under "more_text".
_RESERVED = _NOT_TEXT | {
    *("icc_profile", "exif", "extended_xmp", "photoshop", "dpi", "aspect", "more_text"),
    *("transparency", "background", "gamma", "chromaticity", "srgb", "interlace", "resolution"),
    *("duration", "loop", "disposal", "blend", "bbox", "default_image", "orientation"),
}


def to_info(metadata: Metadata) -> dict[str, Any]:
    found: dict[str, Any] = {
        "icc_profile": metadata.icc,
        "exif": metadata.exif and EXIF_PREFIX + metadata.exif,
        "xmp": metadata.xmp,
        "extended_xmp": metadata.extended_xmp,
        "photoshop": metadata.iptc and {IPTC_RESOURCE: metadata.iptc},
        "comment": metadata.comment,
    }
    info = {key: value for key, value in found.items() if value}
    if resolution := metadata.resolution:
        info["dpi" if resolution.per_inch else "aspect"] = resolution[:2]
    last = {text.keyword: text for text in metadata.texts}  # which is the one Pillow would show
    for text in metadata.texts:
        if text.keyword in _RESERVED or text is not last[text.keyword]:
            info.setdefault("more_text", []).append((text.keyword, _as_string(text)))
        else:
            info[text.keyword] = _as_string(text)
    return info


def from_info(info: Mapping[Any, Any]) -> Metadata:
    icc, resources = info.get("icc_profile"), info.get("photoshop")
    return Metadata(
        icc=b"" if isinstance(icc, str) else _as_bytes(icc),
        exif=bare_exif(info.get("exif")),
        xmp=_as_bytes(info.get("xmp")),
        extended_xmp=_as_bytes(info.get("extended_xmp")),
        iptc=_as_bytes(resources.get(IPTC_RESOURCE)) if isinstance(resources, dict) else b"",
        comment=_as_bytes(info.get("comment")),
        resolution=_resolution(info),
        texts=tuple(_texts(info)),
    )


def bare_exif(value: object) -> bytes:
    """The result starts at the TIFF header, whatever that was wrapped in."""
    if isinstance(value, Image.Exif):
        value = exif_bytes(value)
        if len(value) <= len(EXIF_PREFIX) + 14:  # a header and a directory with no entry
            return b""
    exif = b"" if isinstance(value, str) else _as_bytes(value)
    return _EXIF_PREFIXES.sub(b"", exif)


def text_of(keyword: str, value: str) -> Text:
    """Pillow's international texts are strings with two more attributes."""
    extras = (getattr(value, name, None) or "" for name in ("lang", "tkey"))
    return Text(
        keyword, str(value), *(_as_bytes(extra).decode(errors="replace") for extra in extras)
    )


def _as_string(text: Text) -> str:
    if not text.language and not text.translated_keyword:
        return text.value
    from PIL.PngImagePlugin import iTXt

    return iTXt(text.value, text.language, text.translated_keyword)


def _as_bytes(value: object) -> bytes:
    if isinstance(value, str):
        return value.encode(errors="replace")
    return bytes(value) if isinstance(value, bytes | bytearray | memoryview) else b""


def _resolution(info: Mapping[Any, Any]) -> Resolution | None:
    for key in ("dpi", "aspect"):
        pair = info.get(key)
        if isinstance(pair, tuple | list) and len(pair) == 2:
            resolution = Resolution(float(pair[0]), float(pair[1]), per_inch=key == "dpi")
            # Pillow reports 1 x 1 where a file states nothing, and square pixels need no saying.
            says_nothing = pair[0] == pair[1] and (key == "aspect" or pair[0] == 1)
            if resolution.is_sound and not says_nothing:
                return resolution
    return None


def _texts(info: Mapping[Any, Any]) -> Iterator[Text]:
    if isinstance(more := info.get("more_text"), list):
        yield from (text_of(keyword, value) for keyword, value in more)
    for keyword, value in info.items():
        if isinstance(keyword, str) and isinstance(value, str) and keyword not in _NOT_TEXT:
            yield text_of(keyword, value)
