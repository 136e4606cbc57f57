"""A floor shows that a file is smaller than the picture's lossless one, without making that.

The estimate is in native/exact/floor.h. It allows for each of WebP's ways to save bytes.
"""

from collections.abc import Sequence

from tdnet.bitstream.tiling import Box
from tdnet.images.picture import Picture
from tdnet_kernels import _native

# The shares of the estimate that are trusted. Drawings have more kinds of order than it knows.
_TRUST_IN_PHOTOGRAPHS, _TRUST_IN_DRAWINGS = 0.9, 0.7
_TRUST_AT_MORE_EFFORT = 0.85  # of those, since WebP then searches harder


def lossless_floor(
    picture: Picture,
    pieces: Sequence[Box],
    enough: float,
    is_drawn: bool,
    effort: int,
    has_copies: bool = False,
) -> float:
    """A lossless coding in these pieces needs so many bytes. It stops once it has `enough`.

    A picture with no noise has a floor only if its lossy file `has_copies` too, in an exact layer.
    """
    pixels, alpha = picture.pixels, picture.alpha
    trust = _TRUST_IN_DRAWINGS if is_drawn else _TRUST_IN_PHOTOGRAPHS
    trust *= _TRUST_AT_MORE_EFFORT if effort > 1 else 1
    whole, floor = Box(0, 0, pixels.shape[1], pixels.shape[0]), 0.0
    for area in (box.within(whole) for box in pieces):
        opacity = None if alpha is None else alpha[area][..., None]
        wanted = (enough - floor) / trust
        floor += trust * _native.lossless_bytes(pixels[area], opacity, wanted, has_copies)
        if floor >= enough:
            break
    return floor
