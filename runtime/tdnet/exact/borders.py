"""The border between the layers moves from the grid of blocks to the edges in the picture.

A border inside flat colour would show, since the learned layer can be a level or two off. One on
the very edge of a photograph in a page cannot be seen.
"""

import numpy as np
from numpy.typing import NDArray

from tdnet.exact.blocks import BLOCK, Value, block_sums, blocks_to_pixels
from tdnet.exact.neighbours import (
    Colours,
    Mask,
    as_colours,
    as_pixels,
    flat_colours,
    in_long_runs,
    is_among,
    steps,
)

_SPECK, _WISP = 1, 3  # pixels: half the width of exact and of learned areas too thin to keep
_GENTLE = 8  # levels between neighbours in a shadow
_SHADE, _MOST_SHADED = 3, 256  # levels from a flat colour, and how many of those count

Joins = tuple[Mask, Mask]  # whether an area may spread between two rows, and between two columns


def with_borders_on_edges(
    blocks: Mask, has_only_runs: Mask, colours: Colours, flat: Colours
) -> Mask:
    """It gives the exact pixels, from the exact blocks and the colours that are flat anywhere."""
    is_drawn = is_among(colours, _with_shades(flat[:_MOST_SHADED]))
    is_flat = is_among(colours, flat_colours(colours, blocks_to_pixels(blocks, colours.shape)))
    is_quiet = ~_noise(colours, ~blocks & (block_sums(~is_drawn) == 0))
    is_drawn, is_flat = is_drawn & is_quiet, is_flat & is_quiet
    gentle_down, gentle_across = _gentle(colours, is_drawn)
    is_rough = ~is_drawn
    is_rough[1:] |= ~gentle_down
    is_rough[:, 1:] |= ~gentle_across
    is_plain = has_only_runs & ((block_sums(~is_flat) == 0) | (block_sums(is_rough) == 0))
    blocks = _spread_within(blocks, is_plain | blocks, sum(blocks.shape))

    # The learned layer takes back the slivers of its photographs that lie in exact blocks.
    learned = _spread_within(~blocks_to_pixels(blocks, colours.shape), ~is_flat, BLOCK - 1)

    # The exact layer takes the flat colour, frames and shadows around them.
    lines_down, lines_across = _within(is_flat & in_long_runs(colours))
    joins = (
        gentle_down | lines_down | is_flat[1:] & (colours[1:] == colours[:-1]),
        gentle_across | lines_across | is_flat[:, 1:] & (colours[:, 1:] == colours[:, :-1]),
    )
    exact = without_thin_parts(_spread(~learned, joins, 3 * BLOCK), _SPECK)
    return ~without_thin_parts(~exact, _WISP)


def _noise(colours: Colours, blocks: Mask) -> Mask:
    """A dark frame has flat colours as a shadow does, but its blocks are strewn with specks."""
    is_speck = np.zeros(colours.shape, bool)
    is_speck[:, 1:-1] = (colours[:, :-2] == colours[:, 2:]) & (colours[:, 1:-1] != colours[:, 2:])
    noisy = without_thin_parts(blocks & (block_sums(is_speck) > 0), 1)
    shades = np.unique(colours[is_speck & blocks_to_pixels(noisy, colours.shape)])
    return is_among(colours, shades) & blocks_to_pixels(grown(noisy, 3), colours.shape)


def _with_shades(colours: Colours) -> Colours:
    """A shadow's straight sides are flat, and its corners have the shades between theirs."""
    offsets = np.indices((2 * _SHADE + 1,) * 3).reshape(3, -1).T - _SHADE
    return as_colours((as_pixels(colours)[:, None] + offsets).clip(0, 255).astype(np.uint8))


def _gentle(colours: Colours, area: Mask) -> Joins:
    """The area has no edge at these joins."""
    (down, across), (steps_down, steps_across) = _within(area), steps(colours)
    return down & (steps_down <= _GENTLE), across & (steps_across <= _GENTLE)


def _within(area: Mask) -> Joins:
    return area[1:] & area[:-1], area[:, 1:] & area[:, :-1]


def _spread(area: Mask, joins: Joins, reach: int) -> Mask:
    """The masks become long integers, a bit for each pixel, which are several times quicker."""
    down = _as_bits(joins[0])
    across = _as_bits(np.pad(joins[1], ((0, 0), (0, 1))))
    bits, width = _as_bits(area), area.shape[1]
    for _ in range(reach):
        before = bits
        bits |= (bits & down) << width
        bits |= bits >> width & down
        bits |= (bits & across) << 1
        bits |= bits >> 1 & across
        if bits == before:
            break
    packed = np.frombuffer(bits.to_bytes(-(-area.size // 8), "little"), np.uint8)
    return np.unpackbits(packed, count=area.size, bitorder="little").view(bool).reshape(area.shape)


def _as_bits(mask: Mask) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _spread_within(area: Mask, bounds: Mask, reach: int) -> Mask:
    return _spread(area, _within(bounds), reach)


def grown(area: NDArray[Value], radius: int) -> NDArray[Value]:
    """Each value becomes the largest within `radius`, across corners too."""
    result = area.copy()
    for lines in (result, result.T):
        before = lines.copy("K")
        for offset in range(1, radius + 1):
            np.maximum(lines[offset:], before[:-offset], out=lines[offset:])
            np.maximum(lines[:-offset], before[offset:], out=lines[:-offset])
    return result


def without_thin_parts(area: Mask, radius: int) -> Mask:
    """It shrinks the area by `radius`, and grows what is left again."""
    return grown(~grown(~area, radius), radius)
