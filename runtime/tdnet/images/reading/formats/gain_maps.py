"""This module finds the gain map that follows a JPEG's picture, or lies in an AVIF or a HEIC."""

import io
from contextlib import suppress
from typing import IO, Any

import numpy as np
from PIL import Image

from tdnet.bitstream.container import Part
from tdnet.errors import TDNetError
from tdnet.images.colour import profiles
from tdnet.images.colour.spaces import CICP_CURVES, SRGB_TRANSFER, Cicp, Curve
from tdnet.images.metadata.gain_parameters import (
    ISO_PREFIX,
    Channel,
    GainParameters,
    apple_headroom,
)
from tdnet.images.metadata.pillow_info import bare_exif
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES, Pixels
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.heif_items import Items, of_kind
from tdnet.images.reading.formats.jpeg_scans import checked_samples, stream_at
from tdnet.images.reading.formats.names import open_as

_APPLE_ROLE = "urn:com:apple:photo:2020:aux:hdrgainmap"
_REC_709 = 1
_JPEG_START = b"\xff\xd8\xff"
_MOST_FURTHER_PICTURES = 16
_UNREADABLE = LookupError, RuntimeError, ValueError, EOFError, SyntaxError, OSError, OverflowError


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


def take_from_items(main: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    """An AVIF or a HEIC may have ISO's map, and a HEIC Apple's. Newer phones write both."""
    file.seek(0)
    data = file.read()
    for find in (_isos, _apples):
        with suppress(*_UNREADABLE):
            facts.gain_map = facts.gain_map or (None if facts.crop else find(main, data))
    if facts.gain_map:
        facts.lost_pictures = [name for name in facts.lost_pictures if name != "HDR gain map"]


def _isos(main: Image.Image, data: bytes) -> Picture | None:
    """No library gives this map, but each decodes it once it is named as the main picture."""
    items = Items(memoryview(data))
    derived = {start: ends for kind, start, ends in items.references() if kind == b"dimg"}
    (rendition,) = items.numbers(b"tmap")
    base, levels = derived[rendition]
    content = items.content(rendition)  # a version, and then the parameters
    parameters = None if content[0] else GainParameters.from_iso(content[1:])
    if not (parameters and base == items.primary and main.info.get("primary", True)):
        return None
    image = open_as(main.format or "", io.BytesIO(items.showing(levels)))
    if not _suits(image, main, "I;16"):  # the plugins narrow deep colour, but not deep grey
        return None
    held = np.atleast_3d(np.asarray(image))
    held = held if held.dtype == BYTES else (held >> 8).astype(BYTES)
    profile = b""
    for tag in map(bytes, of_kind(items.properties(rendition), b"colr")):
        if tag.startswith(b"nclx"):
            primaries = int.from_bytes(tag[4:6])
            profile = profile or profiles.from_cicp(Cicp(primaries, SRGB_TRANSFER), grey=False)
        else:
            profile = tag[4:]
    return _picture(held, parameters, profile)


def _apples(main: Image.Image, data: bytes) -> Picture | None:
    """libheif turns this map as it does the picture."""
    number = main.info["aux"][_APPLE_ROLE][0]
    from pillow_heif import open_heif

    held = open_heif(data)[main.tell()].get_aux_image(number)
    return _from_apples(np.atleast_3d(np.array(held)), data, main) if _suits(held, main) else None


def _suits(found: Any, main: Image.Image, *more_modes: str) -> bool:
    is_within = all(side <= most for side, most in zip(found.size, main.size, strict=True))
    return is_within and found.mode in ("L", "RGB", *more_modes) and main.mode != "CMYK"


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
