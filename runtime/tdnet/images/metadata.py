"""ICC, EXIF and XMP on their way in from a Pillow image, and out to one."""

import re
import struct

from PIL import ExifTags, Image

from tdnet.bitstream.container import Container, Part

INFO_KEYS = {Part.ICC: "icc_profile", Part.EXIF: "exif", Part.XMP: "xmp"}
_EXIF_PREFIX = b"Exif\0\0"
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation\s*(?:=\s*[\"']|>\s*))[2-8]")
# In a TIFF, these tags describe how the pixels are stored, or repeat the ICC and XMP parts.
_STORAGE_TAGS = {*range(254, 267), 273, *range(277, 282), 284, 317, 320, *range(322, 326), 330}
_STORAGE_TAGS |= {338, 339, 347, 513, 514, *range(529, 533), 700, 34675, 37724}


def read_metadata(image: Image.Image) -> dict[Part, bytes]:
    """The image's metadata as it should read once its pixels have been turned upright."""
    icc, xmp = image.info.get("icc_profile"), image.info.get("xmp") or b""
    xmp = xmp.encode() if isinstance(xmp, str) else bytes(xmp)
    found = {
        Part.ICC: icc,
        Part.EXIF: _upright_exif(_exif_bytes(image).removeprefix(_EXIF_PREFIX)),
        Part.XMP: _XMP_ORIENTATION.sub(rb"\g<1>1", xmp),
    }
    return {kind: content for kind, content in found.items() if content}


def stored_info(container: Container) -> dict[str, bytes]:
    """A file's metadata under the keys, and in the forms, that Pillow's own plugins use."""
    return {
        key: (_EXIF_PREFIX if kind == Part.EXIF else b"") + container.parts[kind].unpack()
        for kind, key in INFO_KEYS.items()
        if kind in container.parts
    }


def orientation(image: Image.Image) -> object:
    try:
        return image.getexif().get(ExifTags.Base.Orientation, 1)
    except (SyntaxError, ValueError, struct.error):  # unreadable EXIF turns nothing
        return 1


def _exif_bytes(image: Image.Image) -> bytes:
    stored = image.info.get("exif")
    if stored is not None:
        return stored.tobytes() if isinstance(stored, Image.Exif) else bytes(stored)
    tags = image.getexif()
    kept = Image.Exif()
    for tag in tags.keys() - _STORAGE_TAGS:
        nested = tag in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
        kept[tag] = tags.get_ifd(tag) if nested else tags[tag]
    return kept.tobytes() if kept else b""


def _upright_exif(exif: bytes) -> bytes:
    """Set the orientation to 1 in place: rewriting EXIF would break makers' notes."""
    order = "<" if exif.startswith(b"II") else ">"
    patched = bytearray(exif)
    try:
        (start,) = struct.unpack_from(order + "I", exif, 4)
        (count,) = struct.unpack_from(order + "H", exif, start)
        for entry in range(start + 2, start + 2 + 12 * count, 12):
            if struct.unpack_from(order + "H", exif, entry) == (ExifTags.Base.Orientation,):
                struct.pack_into(order + "HIHH", patched, entry + 2, 3, 1, 1, 0)  # one SHORT
    except struct.error:
        pass  # what cannot be read is kept as it is
    return bytes(patched)
