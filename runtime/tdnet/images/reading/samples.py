"""A picture's numbers as its file has them, and taking them from Pillow's many modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image


@dataclass(frozen=True)
class Samples:
    mode: str  # of the colours: "L", "RGB", "CMYK" or "LAB"
    colours: NDArray[Any]  # (height, width, channels), of any real type
    alpha: NDArray[Any] | None = None  # (height, width)
    bits: int = 8  # of the type's, those in use
    file_bits: int = 8  # more, if a decoder has narrowed them already
    no_data: float | None = None  # the value that marks a gap
    white_is_zero: bool = False
    premultiplied: bool = False
    converted_from: str | None = None  # a Pillow mode whose values `colours` does not keep


def samples_of(image: Image.Image, key: object) -> Samples:
    """`key` is the colour or palette entry that stands for transparent, if there is one."""
    image.load()  # some plugins settle on their mode only now
    if image.mode in ("CMYK", "LAB"):
        return Samples(image.mode, np.asarray(image))
    if image.mode == "F" or image.mode.startswith("I"):
        colours = np.asarray(image)[..., None]
        bits = 8 * colours.itemsize
        return Samples("L", colours, alpha_from_key(colours, key), bits, bits)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    if image.mode in ("1", "L", "RGB"):
        colours = _planes(image, mode)
        return Samples(mode, colours, alpha_from_key(colours, key))
    if image.mode == "P" and key != image.info.get("transparency"):
        image = image.copy()
        image.info = {} if key is None else {"transparency": key}
    converted_from = image.mode if image.mode in ("YCbCr", "HSV", "La", "RGBa") else None
    if not image.has_transparency_data:
        return Samples(mode, _planes(image, mode), converted_from=converted_from)
    planes = _planes(image, mode + "A")
    return Samples(mode, planes[..., :-1], planes[..., -1], converted_from=converted_from)


def alpha_from_key(colours: NDArray[Any], key: object) -> NDArray[np.uint8] | None:
    if not isinstance(key, int | tuple | list):
        return None
    is_opaque = (colours != np.asarray(key)).any(axis=2)
    return np.where(is_opaque, np.uint8(255), np.uint8(0))


def _planes(image: Image.Image, mode: str) -> NDArray[np.uint8]:
    return np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))
