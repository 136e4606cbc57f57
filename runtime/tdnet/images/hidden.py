"""Replacing the colour under fully transparent pixels with what costs least to code."""

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFilter

from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels

_MID_GREY = 128


def with_hidden_colour_filled(picture: Picture) -> Picture:
    """The visible colours spread smoothly outwards, so the outline is no edge to the codec.

    The result does not depend on what was hidden.
    """
    if picture.alpha is None or picture.alpha.all():
        return picture
    visible = picture.alpha > 0
    filled: Pixels = np.full(picture.pixels.shape, _MID_GREY, np.uint8)
    if visible.any():
        for channel in range(picture.pixels.shape[2]):
            filled[..., channel] = _spread(picture.pixels[..., channel], visible)
    return Picture(filled, picture.alpha, picture.metadata)


def _spread(plane: Pixels, known: NDArray[np.bool_]) -> Pixels:
    """Fill the plane at half its size, enlarge that, and smooth it towards the known pixels."""
    if known.all():
        return plane
    height, width = plane.shape
    smaller = Image.fromarray(_spread(*_halved(plane, known)))
    guess = smaller.resize(
        (width, height), Image.Resampling.BILINEAR, (0, 0, width / 2, height / 2)
    )
    pinned = Image.fromarray(np.where(known, plane, np.asarray(guess)))
    return np.where(known, plane, np.asarray(pinned.filter(ImageFilter.BoxBlur(1))))


def _halved(plane: Pixels, known: NDArray[np.bool_]) -> tuple[Pixels, NDArray[np.bool_]]:
    """The mean of the known pixels in each 2 x 2, and where there are any."""
    shape = tuple(-(-side // 2) for side in plane.shape)
    totals, counts = np.zeros(shape, np.uint16), np.zeros(shape, np.uint8)
    for row, column in np.ndindex(2, 2):
        is_known = known[row::2, column::2]
        corner = np.s_[: is_known.shape[0], : is_known.shape[1]]
        totals[corner] += np.where(is_known, plane[row::2, column::2], 0)
        counts[corner] += is_known
    return ((totals + counts // 2) // np.maximum(counts, 1)).astype(np.uint8), counts > 0
