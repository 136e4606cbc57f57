"""Looking into the file behind an image, by its format."""

import struct
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from PIL import Image
from PIL.PngImagePlugin import iTXt

from tdnet.errors import notify
from tdnet.images.metadata.pillow_info import PNG_XMP_KEYWORD
from tdnet.images.reading.formats import heif, jpeg, jxl, others, png
from tdnet.images.reading.formats.findings import Findings

_EXAMINERS: dict[str | None, Callable[[Image.Image, IO[bytes], Findings], None]] = {
    "AVIF": heif.examine,
    "BMP": others.examine_bmp,
    "DDS": others.examine_dds,
    "DIB": others.examine_bmp,
    "FITS": others.examine_fits,
    "GIF": others.examine_gif,
    "HEIF": heif.examine,
    "JPEG2000": others.examine_jpeg2000,
    "JXL": jxl.examine,
    "PNG": png.examine,
    "PPM": others.examine_ppm,
    "PSD": others.examine_psd,
    "SGI": others.examine_sgi,
    "TGA": others.examine_tga,
}


def examine(image: Image.Image, file: IO[bytes] | None) -> Findings:
    """Of a loaded image. A copy has no file, and an image may have outlived its own."""
    findings = Findings(dict(image.info))
    info = findings.info
    heif.take_plugin_info(findings)
    # Pillow has made a picture of it, so what is malformed here is a detail, as it is to a viewer.
    with suppress(struct.error, LookupError, ValueError, ZeroDivisionError):
        if image.format in ("JPEG", "MPO"):
            jpeg.examine(image, file, findings)
        elif file is not None and image.format in _EXAMINERS:
            _EXAMINERS[image.format](image, file, findings)
        elif image.format in ("AVIF", "JPEG2000") and not info.get("icc_profile"):
            notify("its colour tag went with its file when it was loaded, and sRGB was assumed.")
    if image.format in ("JPEG", "MPO") or "jfif" in info:
        jpeg.correct_resolution(info)
    # Pillow lists XMP under "xmp" too, unless it is in the wrong kind of chunk or was removed.
    if isinstance(packet := info.get(PNG_XMP_KEYWORD), str) and not isinstance(packet, iTXt):
        info.setdefault("xmp", packet.encode("latin-1" if max(packet + " ") <= "ÿ" else "utf-8"))
    png.unwrap_raw_profiles(findings)
    if image.format == "IM":  # its header's fields are not text about the picture
        findings.info = {}
    return findings
