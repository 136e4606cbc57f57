"""Ink is text and lines over a dithered gradient.

Dither is dear in the exact layer, and letters are dear in the learned one. So the gradient is
learned as if it were bare, and the ink is blended over it.
"""

import numpy as np

from tdnet.exact.blocks import BLOCK, Floats, block_sums, blocks_to_pixels
from tdnet.exact.borders import grown
from tdnet.exact.neighbours import Mask, as_colours, contrast, starts_a_run
from tdnet.images.pixels import Pixels

_GRAIN, _SHARP = 3, 24  # levels of contrast: the most of dither, and the least of an edge of ink
_NEAR = 6  # levels from the gradient, within which a pixel is bare
_LEAST_GRAIN = 0.05  # of the pixels in a block and those around it
_MOST_SOFT = 2  # pixels of a block that are neither bare nor sharp, as in a photograph
_SPECK = 2  # pixels of ink a block, over 3 x 3, below which it is a speck in a photograph
_REACH = 400  # pixels
_LEAST_INK = 1000  # pixels
_LEAST_SHARE = 0.1  # of the sharp pixels that would be learned


def ink_pixels(pixels: Pixels, visible: Mask | None) -> Mask:
    """They have a rim of one pixel, so that no letter's faint edge is left in the gradient."""
    colours = as_colours(pixels)
    edges, none = contrast(colours), np.zeros(pixels.shape[:2], bool)
    is_sharp, is_grain = edges >= _SHARP, starts_a_run(colours) & (edges <= _GRAIN)
    if visible is not None:
        is_sharp, is_grain = is_sharp & visible, is_grain & visible
    grain, sharp = block_sums(is_grain), block_sums(is_sharp)
    is_dithered = _around(grain) >= _LEAST_GRAIN * BLOCK**2
    if sharp[is_dithered].sum() < _LEAST_INK:
        return none
    is_off = _differs_from_gradient(pixels, is_grain, grain)
    soft = block_sums(is_off & (edges > 0) & ~grown(is_sharp, 1))
    blocks = is_dithered & (soft <= _MOST_SOFT)
    least = max(_LEAST_INK, _LEAST_SHARE * sharp[is_dithered].sum())
    if sharp[blocks].sum() < least:
        return none
    # What reaches in from outside belongs to a photograph or a panel, and must stay whole.
    outside = is_off & ~blocks_to_pixels(blocks, is_off.shape)
    ink = is_off & ~_reached(outside, is_off)
    ink &= blocks_to_pixels(_around(block_sums(ink)) >= _SPECK, ink.shape)
    ink |= grown(ink, 1) & ~is_off
    if visible is not None:
        ink &= visible
    return ink if np.count_nonzero(ink & is_sharp) >= least else none


def _differs_from_gradient(pixels: Pixels, is_grain: Mask, grain: Floats) -> Mask:
    """The gradient is the mean of a block's dither, or if it has none, of that around it."""
    is_off, grain_around = np.zeros_like(is_grain), np.maximum(_around(grain), 1e-3)
    for channel in range(pixels.shape[2]):
        plane = np.ascontiguousarray(pixels[..., channel])
        sums = block_sums(plane * is_grain)
        means = np.where(grain > 0, sums / np.maximum(grain, 1), _around(sums) / grain_around)
        gradient = blocks_to_pixels(np.rint(means).astype(np.uint8), plane.shape)
        is_off |= np.maximum(plane, gradient) - np.minimum(plane, gradient) > _NEAR
    return is_off


def _reached(seeds: Mask, area: Mask) -> Mask:
    """It finds what is joined to the seeds within the area, also across corners."""
    unseen, width = np.pad(area & ~seeds, 1), area.shape[1] + 2
    steps = np.add.outer([-width, 0, width], [-1, 0, 1]).ravel()
    front = np.flatnonzero(np.pad(seeds, 1) & grown(unseen, 2))
    for _ in range(_REACH):
        front = (front[:, None] + steps).ravel()
        front = np.unique(front[unseen.ravel()[front]])
        if not len(front):
            break
        unseen.ravel()[front] = False
    return area & ~unseen[1:-1, 1:-1]


def _around(blocks: Floats) -> Floats:
    """Each becomes the mean of its 3 x 3."""
    edged = np.pad(blocks, 1, "edge")
    rows = edged[:-2] + edged[1:-1] + edged[2:]
    return np.asarray((rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 9, np.float32)
