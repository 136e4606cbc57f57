"""This module takes out the pictures that hide in metadata, which show what was cropped away."""

import re
from dataclasses import replace

from PIL.ExifTags import TAGS, Base

from tdnet.errors import notify
from tdnet.images.metadata import iptc, xmp
from tdnet.images.metadata.exif import JPEG_FRAME, Directory, ExifBlock
from tdnet.images.metadata.record import Metadata
from tdnet.images.notices import listed

# These are the signatures of the common formats: as they are, in base64 and in hex.
_BINARY = rb"|\x89PNG\r\n|GIF8[79]a|WEBPVP8|\x0c(?:jP  |JXL )\r\n|ftyp(?:avi|hei|mif)"
_BASE64 = (
    rb"|(?<![A-Za-z0-9+/])(?:/9j/|iVBORw0KGg|R0lGOD[dl]|UklGR|SUkqA|TU0AK|AAAAD[GE]p|Qk[\w+/]{5}AAAA"
    rb"|AAAA[\w+/]GZ0eX)[A-Za-z0-9+/]{20}|data:image\\?/|9j(?:\\/|_)4AAQ"
)
_HEX = rb"|(?i:ffd8ff(?:e[0-9a-f]|db)00|89504e470d0a)"
_PICTURE = re.compile(JPEG_FRAME.pattern + _BINARY + _BASE64 + _HEX)
# These can hold bare pixels, which have no signature.
_EXIF_HOLDERS = {Base.ImageResources, Base.DNGPrivateData, Base.SubIFDs, 0x501B, 0x502C}
_XMP_HOLDERS = re.compile(rb"xmp:Thumbnails|xap:Thumbnails|[px]GImg:|GImage:|GDepth:")
_IPTC_HOLDERS = {(2, 125), (2, 200), (2, 201), (2, 202), (8, 10)}


def without_thumbnail(metadata: Metadata) -> Metadata:
    exif = ExifBlock(metadata.exif)
    exif.remove_thumbnail()
    return replace(metadata, exif=bytes(exif))


def without_pictures(metadata: Metadata) -> Metadata:
    """A notice names what went with a picture, unless that was only a thumbnail."""
    lost: list[str] = []
    texts = []
    for text in metadata.texts:
        content = text.value.encode(errors="replace")
        is_hex = text.keyword.startswith("Raw profile type")
        if _PICTURE.search(content.replace(b"\n", b"") if is_hex else content):
            lost.append(f"text {text.keyword!r}")
        else:
            texts.append(text)
    if is_in_comment := _PICTURE.search(metadata.comment):
        lost.append("comment")
    packet, extension = (_plain_xmp(each, lost) for each in (metadata.xmp, metadata.extended_xmp))
    if packet and extension and extension != metadata.extended_xmp:
        packet = xmp.pointing_to(packet, extension)
    plain = replace(
        metadata,
        exif=_plain_exif(metadata.exif, lost),
        xmp=packet,
        extended_xmp=extension if packet else b"",
        iptc=_plain_iptc(metadata.iptc, lost),
        comment=b"" if is_in_comment else metadata.comment,
        texts=tuple(texts),
    )
    if lost:
        notify(f"its {listed(lost)} held another picture, and had to be left out.")
    return plain


def _plain_exif(exif: bytes, lost: list[str]) -> bytes:
    block = ExifBlock(exif)
    block.remove_thumbnail()
    has_one = _PICTURE.search(bytes(block))
    for directory in (Directory.INTEROP, Directory.GPS, Directory.PHOTO, Directory.MAIN):
        holders = _EXIF_HOLDERS & block.tags(directory)
        holders |= block.tags_matching(directory, _PICTURE) if has_one else set()
        lost += [TAGS.get(tag, f"EXIF tag {tag}") for tag in sorted(holders)]
        block.remove(directory, holders)
        if holders or has_one:  # it may be that no entry leads to the picture
            block.scrub()
    return bytes(block)


def _plain_xmp(packet: bytes, lost: list[str]) -> bytes:
    if not _PICTURE.search(packet) and not _XMP_HOLDERS.search(packet):
        return packet
    from tdnet.images.metadata.xmp_tree import without

    def holds_one(name: str, text: str) -> bool:
        if holds := bool(_XMP_HOLDERS.search(name.encode()) or _PICTURE.search(text.encode())):
            lost.extend([] if name == "xmp:Thumbnails" else [name])
        return holds

    plain = without(packet, holds_one)
    lost += ["XMP"] if plain is None else []
    return plain or b""


def _plain_iptc(block: bytes, lost: list[str]) -> bytes:
    datasets = iptc.read_datasets(block) or [((0, 0), block)]
    kept = [data for name, data in datasets if name not in _IPTC_HOLDERS]
    if _PICTURE.search(plain := b"".join(kept) if len(kept) < len(datasets) else block):
        lost.append("IPTC")
        return b""
    return plain
