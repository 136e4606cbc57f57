"""The colour under fully transparent pixels is replaced by what costs least to code."""

import numpy as np

from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels
from tdnet_kernels import _native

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
        _native.write_filled(picture.pixels, visible, filled)
    return Picture(filled, picture.alpha, picture.metadata)
