"""This module puts pixels through a profile, with LittleCMS."""

import io
from functools import cache

import numpy as np
from PIL import Image, ImageCms

from tdnet.images.colour import icc
from tdnet.images.colour.spaces import SRGB_CURVE, SRGB_PRIMARIES
from tdnet.images.pixels import Pixels, bands

# Profiles that all call themselves sRGB differ by this many levels.
_SAME_LOOK = 2
_DEEP_SHADOW = 16  # below this level, LittleCMS is coarse with linear RGB


def to_srgb(colours: Pixels, mode: str, profile: bytes | None) -> Pixels | None:
    """Pixels are (height, width, channels) in `mode`. A useless profile gives None.

    LAB needs no profile.
    """
    transform = _transform(mode, profile, None)
    if transform is None:
        return None
    converted = _apply(transform, colours, mode)
    return converted[..., 1:2].copy() if mode == "L" else converted


def looks_the_same(profile: bytes, other: bytes | None = None) -> bool | None:
    """The profile is compared with `other`, or with sRGB. A useless one gives None."""
    if icc.space_of(profile) == icc.GREY:
        shown, wanted = (_greys_shown(each) for each in (profile, other))
    else:
        transform, wanted = _transform("RGB", profile, other), _sample_colours()
        shown = None if transform is None else _apply(transform, wanted, "RGB")
    if shown is None or wanted is None:
        return None
    return bool(np.abs(shown.astype(np.int16) - wanted).max() <= _SAME_LOOK)


def is_linear(profile: bytes) -> bool:
    shown, wanted = _greys_shown(profile), 255 * SRGB_CURVE.from_light(np.linspace(0, 1, 256))
    return shown is not None and bool(np.abs(shown - wanted)[_DEEP_SHADOW:].max() <= _SAME_LOOK)


def for_other_channels(profile: bytes) -> bytes | None:
    """A grey profile comes of an RGB one, or the reverse, and shows each grey as that does.

    Empty if that is as sRGB shows them, and None for a useless profile.
    """
    shown = _greys_shown(profile)
    if shown is None:
        return None
    if np.abs(shown - np.arange(256)).max() <= _SAME_LOOK:
        return b""
    light = SRGB_CURVE.to_light(np.maximum.accumulate(shown) / 255)
    if icc.space_of(profile) == icc.GREY:
        return icc.build("RGB from a grey profile", SRGB_PRIMARIES, light)
    return icc.build("Grey from an RGB profile", None, light)


def _greys_shown(profile: bytes | None) -> Pixels | None:
    ramp = np.arange(256, dtype=np.uint8).reshape(1, 256, 1)
    if profile is None:
        return ramp.ravel()
    is_grey = icc.space_of(profile) == icc.GREY
    shown = to_srgb(ramp, "L", profile) if is_grey else to_srgb(ramp.repeat(3, 2), "RGB", profile)
    return None if shown is None else shown[0, :, shown.shape[2] // 2]


@cache
def _sample_colours() -> Pixels:
    levels = np.array([0, 8, 24, 64, 112, 160, 208, 255], np.uint8)
    return np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(1, -1, 3)


def _transform(
    mode: str, profile: bytes | None, target: bytes | None
) -> ImageCms.ImageCmsTransform | None:
    try:
        return ImageCms.buildTransform(
            ImageCms.createProfile("LAB") if profile is None else io.BytesIO(profile),
            ImageCms.createProfile("sRGB") if target is None else io.BytesIO(target),
            mode,
            "RGB",
            flags=ImageCms.Flags.NOOPTIMIZE if mode == "L" else ImageCms.Flags.NONE,
        )
    except ImageCms.PyCMSError:
        return None


def _apply(transform: ImageCms.ImageCmsTransform, colours: Pixels, mode: str) -> Pixels:
    if mode == "L" and colours.size > 256:  # each level needs converting only once
        ramp = np.arange(256, dtype=np.uint8).reshape(1, 256, 1)
        return np.asarray(_apply(transform, ramp, mode)[0][colours[..., 0]])
    converted = np.empty((*colours.shape[:2], 3), np.uint8)
    for rows in bands(colours):
        band = colours[rows]
        image = Image.frombytes(mode, band.shape[1::-1], band.tobytes())
        converted[rows] = np.asarray(transform.apply(image))
    return converted
