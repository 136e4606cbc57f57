"""This module chooses which pixels to code exactly.

Each block of 8 x 8 pixels gets an estimate of its bits in either layer. The blocks are then shared
out so that the sum is least, with a price on every border between the layers.
"""

import numpy as np

from tdnet.exact.blocks import BLOCK, Floats, block_sums
from tdnet.exact.borders import with_borders_on_edges, without_thin_parts
from tdnet.exact.neighbours import (
    Colours,
    Mask,
    as_colours,
    contrast,
    flat_colours,
    starts_a_run,
)
from tdnet.images.pixels import Pixels
from tdnet_kernels import _native

# Bits of an exact pixel that starts a run: one in a patch seen before, a new one, and a new one's
# further bits in a block with no runs at all.
_COPY_BITS, _NEW_BITS, _BUSY_BITS = 0.6, 3.0, 3.0
# A learned pixel counts as this many bits for each doubling of its block's contrast. That is more
# than it takes, since it also comes back worse.
_LEARNED_BITS, _QUIET_CONTRAST = 1.3, 12
_BLOCK_BITS = 1.0  # of a learned block with nothing in it
_BORDER_BITS = 60  # along one side of a block
_LEAST_SAVING = 0.05  # of the learned layer's bits
_LAYER_BITS = 3000  # the least that a learned layer must save, for it needs a model to decode
_SMALL_WINDOW = 0.25  # of the picture
_ICON_BLOCKS = 2  # half the width of a learned area that would look blurred among sharp text
_FAINT = 4  # levels of contrast
_ROUNDS = 60


def exact_pixels(pixels: Pixels, visible: Mask | None) -> Mask:
    colours = as_colours(pixels)
    edges, starts = contrast(colours), starts_a_run(colours)
    if visible is not None:
        starts, edges = starts & visible, edges * visible
    # In a smooth sky or a dark frame, patches are alike by chance, and too small to be copied.
    flat = flat_colours(colours, np.ones_like(starts))
    novelty = _novelty(colours, starts)
    np.maximum(novelty, starts & (edges <= _FAINT), out=novelty)
    started, new = block_sums(starts), block_sums(novelty)
    exact_bits = _COPY_BITS * (started - new) + new * (_NEW_BITS + _BUSY_BITS * started / BLOCK**2)
    doublings = np.log2(1 + block_sums(edges) / (BLOCK**2 * _QUIET_CONTRAST))
    learned_bits = _BLOCK_BITS + BLOCK**2 * _LEARNED_BITS * doublings
    savings = np.asarray(learned_bits - exact_bits, np.float32)
    blocks = ~without_thin_parts(~_best_blocks(savings), _ICON_BLOCKS)
    borders = _BORDER_BITS * sum(np.count_nonzero(np.diff(blocks, axis=axis)) for axis in (0, 1))
    if blocks.any() and -savings[~blocks].sum() < borders + _LAYER_BITS:
        return np.ones(colours.shape, bool)
    # A plain backdrop alone is no reason for an exact layer: it costs the model next to nothing.
    # Only where it is nearly all of the picture does it take much of the model's time.
    saving = (savings[blocks] - _BLOCK_BITS).sum() - borders
    window = (~blocks).any(axis=0).mean() * (~blocks).any(axis=1).mean()
    if saving < _LEAST_SAVING * learned_bits.sum() and window > _SMALL_WINDOW:
        return np.zeros(colours.shape, bool)
    return with_borders_on_edges(blocks, started == 0, colours, flat)


def _novelty(colours: Colours, starts: Mask) -> Floats:
    """Each of `starts` gets 1 over how often its patch of 4 x 2 pixels occurs, going by a hash.

    All copies share the cost of the first. Otherwise a photograph shown twice would be learned once
    and exact once, with nothing left to copy from.
    """
    novelty = np.empty(starts.shape, np.float32)
    _native.write_novelty(colours, starts, novelty)
    return novelty


def _best_blocks(savings: Floats) -> Mask:
    """These blocks have the most savings less borders.

    With shares from 0 to 1 in place of yes and no, that is a convex problem with the same answer.
    """
    shares = np.empty_like(savings)
    _native.write_best_shares(savings / np.float32(_BORDER_BITS), _ROUNDS, shares)
    return shares > 0.5
