"""Samples are a picture's numbers as its file has them, in place of Pillow's many modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tdnet.bitstream.modes import OwnMode
from tdnet.images.own_values import LAB_OFFSETS, OwnValues, values_of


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
    own: OwnValues | None = None  # those of a Pillow mode that `colours` was converted from

    @property
    def are_bytes(self) -> bool:
        """Bytes run from 0 for black to 255, as those of Pillow's modes do."""
        return self.colours.dtype == np.uint8 and self.bits == 8 and not self.white_is_zero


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
        alpha = alpha_from_key(colours, key)
        own = OwnValues(OwnMode("1"), colours) if image.mode == "1" and alpha is None else None
        return Samples(mode, colours, alpha, own=own)
    if image.mode == "P" and key != image.info.get("transparency"):
        image = image.copy()
        image.info = {} if key is None else {"transparency": key}
    own = None if image.mode in ("LA", "RGBA") else values_of(image)
    if not image.has_transparency_data:
        return Samples(mode, _planes(image, mode), own=own)
    planes = _planes(image, mode + "A")
    return Samples(mode, planes[..., :-1], planes[..., -1], own=own)


def own_values(samples: Samples, lossless: bool) -> OwnValues | None:
    """A lossless file holds these in a mode of their own. Other files can use only indices."""
    if not lossless:
        return samples.own if samples.own and samples.own.mode.is_indexed else None
    if samples.mode in ("CMYK", "LAB"):
        planes = samples.colours ^ LAB_OFFSETS if samples.mode == "LAB" else samples.colours
        return OwnValues(OwnMode(samples.mode), planes)
    if samples.premultiplied and samples.alpha is not None:
        return OwnValues(OwnMode(samples.mode + "a"), np.dstack([samples.colours, samples.alpha]))
    return samples.own


def alpha_from_key(colours: NDArray[Any], key: object) -> NDArray[np.uint8] | None:
    if not isinstance(key, int | tuple | list):
        return None
    is_opaque = (colours != np.asarray(key)).any(axis=2)
    return np.where(is_opaque, np.uint8(255), np.uint8(0))


def _planes(image: Image.Image, mode: str) -> NDArray[np.uint8]:
    return np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))
