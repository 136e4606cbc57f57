"""A quick look at a picture, which spares a photograph all the exact layer's other work."""

import numpy as np

from tdnet.exact.neighbours import Mask, as_colours, count_distinct, green_of
from tdnet.images.pixels import Pixels

_ROW_SPACING = 13  # a prime, so that it is in step with few patterns
_LEAST_ROWS, _LEAST_COLUMNS = 12, 8
_STRONG = 24  # levels between neighbours
_CRISP_SHARE = 0.025  # of the jumps, those beside flat colour
_DITHERED_SHARE = 0.1  # or those beside colour that is within a level of flat
_FEW_COLOURS = 32


def has_graphics(pixels: Pixels) -> bool:
    """Whether it is worth searching for pixels to code exactly."""
    if pixels.shape[1] < _LEAST_COLUMNS:
        return False
    rows = pixels[:: min(_ROW_SPACING, (len(pixels) // _LEAST_ROWS) | 1)]
    colours, steps = as_colours(rows), np.abs(np.diff(green_of(rows).astype(np.int16)))
    is_strong = steps >= _STRONG
    return (
        _crisp_share(is_strong, colours[:, 1:] == colours[:, :-1]) > _CRISP_SHARE
        or _crisp_share(is_strong, steps <= 1) > _DITHERED_SHARE
        or all(count_distinct(part) <= _FEW_COLOURS for part in (colours[0], colours))
    )


def _crisp_share(is_strong: Mask, is_level: Mask) -> float:
    """A jump beside a level run is the mark of drawing: lenses and sensors blur it."""
    is_run = is_level[:, :-2] & is_level[:, 1:-1] & is_level[:, 2:]
    crisp = np.count_nonzero(is_run[:, :-1] & is_strong[:, 3:] | is_run[:, 1:] & is_strong[:, :-3])
    return int(crisp) / max(int(np.count_nonzero(is_strong)), 1)
