"""The colour under fully transparent pixels is replaced by what costs least to code."""

import numpy as np
from numpy.typing import NDArray

from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES, SIGNAL, Pixels
from tdnet_kernels import _native

_MID_GREY = 128


def with_hidden_colour_filled(picture: Picture) -> Picture:
    """The result does not depend on what was hidden."""
    if picture.alpha is None or picture.alpha.all():
        return picture
    return Picture(filled_in(picture.pixels, picture.alpha > 0), picture.alpha, picture.metadata)


def filled_in(pixels: Pixels, known: NDArray[np.bool_]) -> Pixels:
    """The known colours spread smoothly outwards, so the outline is no edge to the codec."""
    if pixels.dtype == SIGNAL:
        signal, unknown = pixels.copy(), np.flatnonzero(~known)
        guesses = filled_in((pixels * 255 + 0.5).astype(BYTES), known).reshape(known.size, -1)
        signal.reshape(known.size, -1)[unknown] = guesses[unknown] / np.float32(255)
        return signal
    filled: Pixels = np.full(pixels.shape, _MID_GREY, BYTES)
    if known.any():
        _native.write_filled(pixels, np.ascontiguousarray(known), filled)
    return filled
