"""This module looks into the file behind an image for what Pillow passes over."""

import struct
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from PIL import Image
from PIL.PngImagePlugin import iTXt

from tdnet.errors import notify
from tdnet.images.metadata.decoded import HAS_GAIN_MAP
from tdnet.images.metadata.pillow_info import PNG_XMP_KEYWORD
from tdnet.images.reading.formats import bitmaps, heif, jpeg, jpeg2000, jxl, others, png
from tdnet.images.reading.formats.facts import FileFacts

_GATHERERS: dict[str | None, Callable[[Image.Image, IO[bytes], FileFacts], None]] = {
    "AVIF": heif.add_facts,
    "BMP": bitmaps.add_bmp_facts,
    "DIB": bitmaps.add_bmp_facts,
    "GIF": others.add_gif_facts,
    "HEIF": heif.add_facts,
    "JPEG2000": jpeg2000.add_facts,
    "JXL": jxl.add_facts,
    "PNG": png.add_facts,
    "PPM": others.add_pnm_facts,
    "TDN": others.add_tdn_facts,
    "TGA": bitmaps.add_tga_facts,
}


def gather_facts(image: Image.Image, file: IO[bytes] | None) -> FileFacts:
    """Most images must be loaded. A copy has no file, and an image may have outlived its own."""
    facts = FileFacts(dict(image.info))
    info = facts.info
    heif.take_plugin_info(facts)
    facts.lost_pictures += ["HDR gain map"] if getattr(image, HAS_GAIN_MAP, False) else []
    if image.format in ("JPEG", "MPO"):
        jpeg.add_facts(image, file, facts)
    # Pillow has made a picture of it, so what is malformed here is a detail, as it is to a viewer.
    with suppress(struct.error, LookupError, ValueError, ZeroDivisionError):
        if file is not None and image.format in _GATHERERS:
            _GATHERERS[image.format](image, file, facts)
        elif image.format in ("AVIF", "JPEG2000") and not info.get("icc_profile"):
            notify("its colour tag went with its file when it was loaded, and sRGB was assumed.")
    if image.format in ("JPEG", "MPO") or "jfif" in info:
        jpeg.correct_resolution(info)
    # Pillow lists XMP under "xmp" too, unless it is in the wrong kind of chunk or was removed.
    if isinstance(packet := info.get(PNG_XMP_KEYWORD), str) and not isinstance(packet, iTXt):
        info.setdefault("xmp", packet.encode("latin-1" if max(packet + " ") <= "ÿ" else "utf-8"))
    png.unwrap_raw_profiles(facts)
    if image.format == "IM":  # its header's fields are not text about the picture
        facts.info = {}
    return facts
