"""Pillow's many modes as 8-bit grey or RGB, with alpha if there is any."""

import io
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tdnet.errors import notify

Pixels: TypeAlias = NDArray[np.uint8]

_DEEP_NOTICE = "the picture has 16 bits a channel; it was scaled to 8."


def to_eight_bits(image: Image.Image) -> tuple[Pixels, bool]:
    """(height, width, 1 to 4) planes, alpha last, and whether the ICC profile still applies."""
    stored = _stored_mode(image)
    if image.mode in ("CMYK", "LAB"):
        return np.asarray(_to_srgb(image)), False
    if image.mode == "F" or image.mode.startswith("I"):
        return _scale_deep_grey(image), True
    deep = stored.partition(";")[2].startswith("16") and not stored.startswith("BGR")
    if deep:
        notify(_DEEP_NOTICE)
    key = image.info.get("transparency")
    if key is not None and image.mode in ("1", "L", "RGB"):
        return _with_colour_key(image, key, stored), True
    image.load()  # some plugins settle on their mode only now
    grey = image.mode in ("1", "L", "LA", "La") or stored == "LA;16B"
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode))), True


def _stored_mode(image: Image.Image) -> str:
    """How a file that is not yet loaded stores its pixels: Pillow narrows some without a word."""
    tiles = getattr(image, "tile", None)
    arguments = tiles[0].args if tiles else None
    if image.format == "PPM" and isinstance(arguments, tuple) and arguments[-1] > 255:
        return "RGB;16B"
    first = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return first if isinstance(first, str) else image.mode


def _with_colour_key(image: Image.Image, key: Any, stored: str) -> Pixels:
    low_bytes = _low_bytes(image) if stored == "RGB;16B" else None
    planes = np.atleast_3d(np.asarray(image.convert("L") if image.mode == "1" else image))
    samples = planes if low_bytes is None else planes.astype(np.uint16) << 8 | low_bytes
    if stored in ("L;2", "L;4") and key < 1 << int(stored[-1]):  # the key is not widened
        key *= 255 // ((1 << int(stored[-1])) - 1)
    return _add_alpha(planes, (samples != np.asarray(key)).any(axis=2))


def _low_bytes(image: Any) -> Pixels:
    """Pillow keeps the high byte of 16-bit RGB. Read as little-endian, it keeps the other."""
    image.fp.seek(0)
    with Image.open(io.BytesIO(image.fp.read())) as twin:
        twin.tile = [tile._replace(args="RGB;16L") for tile in twin.tile]
        return np.asarray(twin)


def _add_alpha(planes: Pixels, opaque: Any) -> Pixels:
    return np.dstack([planes, opaque * np.uint8(255)])


def _scale_deep_grey(image: Image.Image) -> Pixels:
    samples = np.asarray(image)
    values = samples.astype(np.float32)
    low, high = 0.0, 1.0 if image.mode == "F" else 65535.0
    finite = values[np.isfinite(values)]
    if finite.size and (finite.min() < low or finite.max() > high):
        low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    if (low, high) == (0, 65535):
        notify(_DEEP_NOTICE)
    else:
        notify(f"the picture's values from {low:g} to {high:g} were scaled to 8 bits.")
    np.nan_to_num(values, copy=False, nan=low, posinf=high, neginf=low)
    planes = np.rint((values - low) * (255 / (high - low))).astype(np.uint8)[..., None]
    key = image.info.get("transparency")
    return planes if key is None else _add_alpha(planes, samples != key)


def _to_srgb(image: Image.Image) -> Image.Image:
    from PIL import ImageCms

    embedded = image.info.get("icc_profile")
    if image.mode == "CMYK" and embedded:
        try:
            converted = ImageCms.profileToProfile(
                image, io.BytesIO(embedded), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        except ImageCms.PyCMSError:
            converted = None
        if converted is not None:
            notify("the picture is CMYK; it was converted to sRGB through its profile.")
            return converted
    notify(f"the picture is {image.mode} with no usable profile; it was converted to plain RGB.")
    return image.convert("RGB")
