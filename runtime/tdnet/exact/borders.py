"""Moving the border between the layers from the grid of blocks to the edges in the picture.

A border inside flat colour would show, since the learned layer can be a level or two off. One on
the very edge of a photograph in a page cannot be seen.
"""

import numpy as np

from tdnet.exact.blocks import BLOCK, block_sums, blocks_to_pixels
from tdnet.exact.neighbours import Colours, Mask, flat_colours, in_long_runs, is_among

_SPECK, _WISP = 1, 3  # pixels: half the width of exact and of learned areas too thin to keep

Joins = tuple[Mask, Mask]  # whether an area may spread between two rows, and between two columns


def with_borders_on_edges(blocks: Mask, has_only_runs: Mask, colours: Colours) -> Mask:
    """The exact pixels, given the exact blocks."""
    is_flat = is_among(colours, flat_colours(colours, blocks_to_pixels(blocks, colours.shape)))
    is_plain = has_only_runs & (block_sums(~is_flat) == 0)
    blocks = _spread(blocks, _within(is_plain | blocks), sum(blocks.shape))

    # The learned layer takes back the slivers of its photographs that lie in exact blocks.
    learned = _spread(~blocks_to_pixels(blocks, colours.shape), _within(~is_flat), BLOCK - 1)

    # The exact layer takes the flat colour, frames and shadows around them.
    lines_down, lines_across = _within(is_flat & in_long_runs(colours))
    joins = (
        lines_down | is_flat[1:] & (colours[1:] == colours[:-1]),
        lines_across | is_flat[:, 1:] & (colours[:, 1:] == colours[:, :-1]),
    )
    exact = without_thin_parts(_spread(~learned, joins, 2 * BLOCK), _SPECK)
    return ~without_thin_parts(~exact, _WISP)


def _within(area: Mask) -> Joins:
    return area[1:] & area[:-1], area[:, 1:] & area[:, :-1]


def _spread(area: Mask, joins: Joins, steps: int) -> Mask:
    area, (down, across) = area.copy(), joins
    for _ in range(steps):
        before = np.count_nonzero(area)
        area[1:] |= area[:-1] & down
        area[:-1] |= area[1:] & down
        area[:, 1:] |= area[:, :-1] & across
        area[:, :-1] |= area[:, 1:] & across
        if np.count_nonzero(area) == before:
            break
    return area


def without_thin_parts(area: Mask, radius: int) -> Mask:
    """Shrinks it by `radius`, and grows what is left again."""
    anywhere = _within(np.ones_like(area))
    return _spread(~_spread(~area, anywhere, radius), anywhere, radius)
