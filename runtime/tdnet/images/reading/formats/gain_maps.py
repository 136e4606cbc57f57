"""This module finds the gain map that follows a JPEG's picture, or lies beside a HEIC's."""

import io
from contextlib import suppress
from typing import IO, Any

import numpy as np
from PIL import Image

from tdnet.bitstream.container import Part
from tdnet.errors import TDNetError
from tdnet.images.colour.spaces import CICP_CURVES, Curve
from tdnet.images.metadata.gain_parameters import (
    ISO_PREFIX,
    Channel,
    GainParameters,
    apple_headroom,
)
from tdnet.images.metadata.pillow_info import bare_exif
from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.jpeg_scans import checked_samples, stream_at

_APPLE_ROLE = "urn:com:apple:photo:2020:aux:hdrgainmap"
_REC_709 = 1
_JPEG_START = b"\xff\xd8\xff"
_MOST_FURTHER_PICTURES = 16


def after_a_jpeg(main: Image.Image, trailer: bytes) -> Picture | None:
    """The pictures are walked in turn, since editors leave the offsets in MPF stale."""
    start = trailer.find(_JPEG_START)
    for _ in range(_MOST_FURTHER_PICTURES):
        if start < 0:
            break
        stream = stream_at(trailer, start)
        try:
            image: Any = Image.OPEN["JPEG"][0](io.BytesIO(trailer[start : stream.end]), "")
        except (SyntaxError, OSError):
            break
        packet = image.info.get("xmp", b"")
        iso = [body for _, body in image.applist if body.startswith(ISO_PREFIX)]
        parameters = GainParameters.from_iso(iso[0].removeprefix(ISO_PREFIX)) if iso else None
        parameters = parameters or GainParameters.from_xmp(packet)
        is_apples = _APPLE_ROLE.encode() in packet
        if (parameters or is_apples) and _suits(image, main):
            try:
                samples = checked_samples(image, stream)
            except TDNetError:  # the main picture is still whole, and a notice names the loss
                break
            levels = samples.colours if samples else np.atleast_3d(np.asarray(image))
            if parameters:
                return _picture(levels, parameters, image.info.get("icc_profile"))
            return _from_apples(levels, packet, main)
        start = trailer.find(_JPEG_START, stream.end)
    return None


def take_from_heic(main: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    """libheif gives Apple's map, turned as the picture is. It does not give ISO's."""
    from pillow_heif import open_heif

    file.seek(0)
    data = file.read()
    with suppress(LookupError, RuntimeError, ValueError, EOFError, SyntaxError):
        held = open_heif(data)[main.tell()].get_aux_image(main.info["aux"][_APPLE_ROLE][0])
        if _suits(held, main):
            facts.gain_map = _from_apples(np.atleast_3d(np.array(held)), data, main)
    if facts.gain_map:
        facts.lost_pictures = [name for name in facts.lost_pictures if name != "HDR gain map"]


def _suits(found: Any, main: Image.Image) -> bool:
    is_within = all(side <= most for side, most in zip(found.size, main.size, strict=True))
    return is_within and found.mode in ("L", "RGB") and main.mode != "CMYK"


def _from_apples(levels: Pixels, packet: bytes, main: Image.Image) -> Picture | None:
    """Apple's levels run through Rec. 709's curve from a gain of 1 to the headroom.

    ISO's are even in stops, which is the only form that other makers' viewers know.
    """
    stops = apple_headroom(packet, bare_exif(main.info.get("exif")))
    curve = CICP_CURVES[_REC_709]
    if stops is None or not isinstance(curve, Curve):
        return None
    gains = 1 + (2**stops - 1) * curve.to_light(np.linspace(0, 1, 256))
    table = np.rint(np.log2(gains) * (255 / stops)).astype(np.uint8)
    return _picture(table[levels], GainParameters((Channel(0, stops),), 0, stops), None)


def _picture(levels: Pixels, parameters: GainParameters, profile: bytes | None) -> Picture:
    parts = {Part.GAIN_PARAMETERS: parameters.as_iso()}
    if profile and not parameters.is_in_base_space:
        parts[Part.ICC] = profile
    return Picture(levels, metadata=parts)
