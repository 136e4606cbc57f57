"""This module reads a PNG's tags for HDR, and its repeated and hex-coded text."""

import struct
from typing import IO, Any

from PIL import Image, PngImagePlugin

from tdnet.errors import notify
from tdnet.images.colour.spaces import Cicp
from tdnet.images.metadata import iptc, xmp
from tdnet.images.metadata.pillow_info import EXIF_PREFIX, IPTC_RESOURCE, PNG_XMP_KEYWORD
from tdnet.images.notices import listed
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.png_chunks import RAW_PROFILE, TEXT_CHUNKS, chunks_of, text_in
from tdnet.limits import DEFAULT_LIMITS

# Drafts of the standard had a small last letter.
_LIGHT_CHUNKS = dict.fromkeys((b"mDCV", b"mDCv"), ("display", struct.Struct(">8H2I")))
_LIGHT_CHUNKS |= dict.fromkeys((b"cLLI", b"cLLi"), ("content", struct.Struct(">2I")))
_READ_CHUNKS = (b"IHDR", b"cICP", b"eXIf", *_LIGHT_CHUNKS, *TEXT_CHUNKS)
_GAIN_MAP_CHUNKS = (b"gmAP", b"gdAT")
# Chunks that are kept, that code the pixels, or that are hints for a decoder or an editor.
_ACCOUNTED_FOR = (
    *(b"PLTE", b"IDAT", b"IEND", b"tRNS", b"acTL", b"fcTL", b"fdAT", b"pHYs", b"iCCP", b"gAMA"),
    *(b"cHRM", b"sRGB", b"sBIT", b"bKGD", b"hIST", b"sPLT", b"tIME", b"iDOT", b"vpAg", b"caNv"),
    b"orNT",
)
_GREY = 0  # a type of colour


def add_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    chunks = [
        (kind, bytes(content) if kind in _READ_CHUNKS else b"")
        for kind, content, _ in chunks_of(file)
    ]
    content, info = dict(chunks), facts.info
    bits, colour_type = content[b"IHDR"][8:10]
    facts.bits, facts.file_exif = bits, content.get(b"eXIf", b"")
    is_profile_as_read = (b"iCCP" in content) == ("icc_profile" in info)
    if len(tag := content.get(b"cICP", b"")) == 4 and is_profile_as_read:
        facts.cicp = Cicp(tag[0], tag[1], full_range=bool(tag[3]))
    for kind, (name, form) in _LIGHT_CHUNKS.items():
        if len(content.get(kind, b"")) == form.size:
            stated: dict[str, Any] = {name: form.unpack(content[kind])}
            facts.light_levels = facts.light_levels._replace(**stated)
    key = info.get("transparency")
    if colour_type == _GREY and bits in (2, 4) and isinstance(key, int) and key < 1 << bits:
        info["transparency"] = key * (255 // ((1 << bits) - 1))  # as Pillow widens the pixels
    _complete_text(image, chunks, info)
    for kind in content:
        if kind in _GAIN_MAP_CHUNKS:
            facts.lost_pictures.append("HDR gain map")
        elif kind.isalpha() and kind not in (*_READ_CHUNKS, *_ACCOUNTED_FOR):
            facts.lost_metadata.append(f"{kind.decode()} chunk")


def unwrap_raw_profiles(facts: FileFacts) -> None:
    """Each goes where it belongs. One that the file also has in its proper chunk is stale."""
    info = facts.info
    for key in [key for key in info if isinstance(key, str) and key.startswith(RAW_PROFILE)]:
        try:
            _name, _size, *lines = info[key].strip().splitlines()
            content = bytes.fromhex("".join(lines))
        except (ValueError, AttributeError):
            continue
        kind = key.removeprefix(RAW_PROFILE).lower()
        if kind == "app1" and content.startswith(xmp.JPEG_PREFIX):
            kind, content = "xmp", content.removeprefix(xmp.JPEG_PREFIX)
        if kind == "exif" or (kind == "app1" and content.startswith((EXIF_PREFIX, b"II", b"MM"))):
            if not facts.file_exif:
                info.setdefault("exif", content)
        elif kind in ("iptc", "8bim"):
            resources = iptc.read_resources(content) or {IPTC_RESOURCE: content}
            info["photoshop"] = resources | info.get("photoshop", {})
        elif kind in ("xmp", "icc", "icm"):
            info.setdefault("xmp" if kind == "xmp" else "icc_profile", content)
        else:
            continue
        del info[key]


def as_info(given: PngImagePlugin.PngInfo) -> dict[str, Any]:
    """The `pnginfo` option of `save` becomes the `info` of a PNG that was saved with it."""
    texts = [text for kind, content, _ in given.chunks for text in _text_in(kind, content).items()]
    if others := [kind.decode() for kind, _, _ in given.chunks if kind not in TEXT_CHUNKS]:
        notify(f"only text is taken from pnginfo, and not {listed(others)}.")
    info: dict[str, Any] = {"more_text": [text for text in texts if text[0] != PNG_XMP_KEYWORD]}
    if packet := dict(texts).get(PNG_XMP_KEYWORD):
        info["xmp"] = packet
    return info


def _complete_text(
    image: Image.Image, chunks: list[tuple[bytes, bytes]], info: dict[Any, Any]
) -> None:
    """Pillow keeps the last text of each keyword, and none that follows an animation's frames."""
    last: dict[str, str] = {}
    earlier, is_read, has_pixels = [], True, False
    for kind, content in chunks:
        is_read &= not (has_pixels and kind == b"fcTL")
        has_pixels |= kind == b"IDAT"
        for keyword, value in _text_in(kind, content).items():
            if keyword in last:
                earlier.append((keyword, last[keyword]))
            last[keyword] = value
            if not is_read and image.info:
                info.setdefault(keyword, value)
                if keyword == PNG_XMP_KEYWORD:
                    info.setdefault("xmp", value)
    if earlier:
        own = (PNG_XMP_KEYWORD, "exif", "xmp")
        info["more_text"] = [
            (key, value) for key, value in earlier if info.get(key) == last[key] and key not in own
        ]
    if PNG_XMP_KEYWORD in last:
        info.pop(RAW_PROFILE + "xmp", None)
        if PNG_XMP_KEYWORD not in info:  # Pillow lists it twice, and the caller has removed one
            info.pop("xmp", None)
        elif info[PNG_XMP_KEYWORD] != last[PNG_XMP_KEYWORD]:
            info["xmp"] = info[PNG_XMP_KEYWORD]


def _text_in(kind: bytes, content: bytes) -> dict[str, str]:
    """XMP is given as Pillow's `info` has it, which is not at all unless it is UTF-8."""
    text = text_in(kind, content, DEFAULT_LIMITS) if kind in TEXT_CHUNKS else None
    if text and text[0] == PNG_XMP_KEYWORD and kind == b"iTXt":
        try:
            return {PNG_XMP_KEYWORD: text[1].encode("latin-1").decode()}
        except UnicodeError:
            return {}
    return dict([text] if text else [])
