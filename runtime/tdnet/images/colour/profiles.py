"""This module makes a picture's profile from its colour tags, and suits it to its pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL.ExifTags import Base

from tdnet.errors import notify
from tdnet.images.colour import icc, spaces
from tdnet.images.colour.spaces import SRGB_CURVE, SRGB_PRIMARIES, Cicp, Curve, Floats, Primaries
from tdnet.images.metadata.exif import Directory, ExifBlock

# PNG writers state sRGB as a gamma of 1 / 2.2, and viewers take it so.
_SRGB_GAMMA, _GAMMA_TOLERANCE = 1 / 2.2, 0.005
_UNCALIBRATED = 0xFFFF


def from_cicp(cicp: Cicp, grey: bool) -> bytes:
    """The profile is empty for sRGB, here and below."""
    primaries = spaces.CICP_PRIMARIES.get(cicp.primaries)
    curve = spaces.CICP_CURVES.get(cicp.transfer)
    if primaries is None or curve is None:
        notify(
            f"its colour tag (primaries {cicp.primaries}, transfer {cicp.transfer}) is not a "
            "known one, and sRGB stands in for what is unknown."
        )
    name = f"CICP {cicp.primaries}/{cicp.transfer}"
    return _unless_srgb(
        name, primaries or SRGB_PRIMARIES, SRGB_CURVE if curve is None else curve, grey
    )


def from_gamma_and_chromaticity(info: Mapping[Any, Any], grey: bool) -> bytes:
    gamma, points = info.get("gamma"), info.get("chromaticity")
    curve, primaries = SRGB_CURVE, SRGB_PRIMARIES
    if isinstance(points, tuple) and len(points) == 8:
        stated = Primaries(*zip(points[::2], points[1::2], strict=True))
        if _spans_colours(stated):
            primaries = stated
        else:
            notify("its chromaticities describe no colour space, and were left out.")
    if isinstance(gamma, int | float) and gamma > 0:
        is_srgb = grey or primaries.is_near(SRGB_PRIMARIES)
        if not is_srgb or abs(gamma - _SRGB_GAMMA) > _GAMMA_TOLERANCE:
            curve = Curve(1 / gamma)
    return _unless_srgb("From gamma and chromaticity", primaries, curve, grey)


def from_exif(exif: bytes, grey: bool) -> bytes:
    """A camera set to Adobe RGB embeds no profile, and says so in two tags."""
    block = ExifBlock(exif)
    is_uncalibrated = block.number(Directory.PHOTO, Base.ColorSpace) == _UNCALIBRATED
    if is_uncalibrated and block.value(Directory.INTEROP, Base.InteropIndex).startswith(b"R03"):
        return _unless_srgb(
            "Compatible with Adobe RGB", spaces.ADOBE_PRIMARIES, spaces.ADOBE_CURVE, grey
        )
    return b""


def suited(profile: bytes, grey: bool) -> bytes:
    """The result is for grey or for RGB. Bytes that are no profile mislead no viewer, and stay."""
    space = icc.space_of(profile)
    if space in (None, icc.GREY if grey else icc.RGB):
        return profile
    from tdnet.images.colour.convert import for_other_channels

    other = for_other_channels(profile) if space in (icc.GREY, icc.RGB) else None
    if other is None:
        notify("its colour profile is for another kind of pixels, and was left out.")
    return other or b""


def if_linear(profile: bytes) -> bytes | None:
    """A profile of linear light gives that of the same colours through sRGB's curve."""
    if icc.space_of(profile) is None:
        return None
    from tdnet.images.colour.convert import is_linear

    curved = (
        icc.with_curve(profile, "With the curve of sRGB", SRGB_CURVE)
        if is_linear(profile)
        else None
    )
    return curved and unless_redundant(curved)


def unless_redundant(profile: bytes) -> bytes:
    """The result is empty if the picture looks the same without the profile."""
    if icc.space_of(profile) is None:
        return b""
    from tdnet.images.colour.convert import looks_the_same

    return profile if looks_the_same(profile) is False else b""


def _spans_colours(primaries: Primaries) -> bool:
    """White must lie inside the triangle."""
    corners = np.array([(x, y, 1) for x, y in primaries[1:]]).T
    if primaries.white[1] <= 0 or abs(np.linalg.det(corners)) < 1e-4:
        return False
    return bool((np.linalg.solve(corners, (*primaries.white, 1)) > 0).all())


def _unless_srgb(name: str, primaries: Primaries, curve: Curve | Floats, grey: bool) -> bytes:
    if curve is SRGB_CURVE and (grey or primaries.is_near(SRGB_PRIMARIES)):
        return b""
    return icc.build(name, None if grey else primaries, curve)
