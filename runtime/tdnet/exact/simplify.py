"""Near colours are merged, so that exact pixels take fewer bytes at lower qualities.

Most of a screenshot's bytes go to the many shades along the edges of its letters, where the eye
notices an error least. Those shades are merged, by entropy-constrained vector quantization. The
colours of flat areas and long lines stay as they are. A pixel's new colour depends only on its old
one and on its four neighbours, so letters that were alike stay alike and WebP can copy them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.exact.blocks import Floats
from tdnet.exact.neighbours import (
    Colours,
    Mask,
    as_colours,
    as_pixels,
    contrast,
    flat_colours,
    is_among,
)
from tdnet.images.pixels import Pixels

# Only a size target goes below quality 0.
_TOLERANCES = {-40: 60, 0: 27, 30: 19, 50: 14, 70: 9, 90: 4, 100: 0}  # levels
# Pixels are classed by their contrast. Each class bears this share of the tolerance.
_CONTRAST_LIMITS = (4, 12, 32, 80)
_SHARES = np.array([0.04, 0.15, 0.4, 0.7, 1.0], np.float32)
# RGB to luma and two colour differences. Those weigh more than in a photograph: merging moves all
# the pixels of a word or an icon the same way, which shows as a change of its hue.
AXES = np.array([[0.3, 0.55, 0.15], [0.75, -0.75, 0], [-0.3, -0.3, 0.6]], np.float32).T
_PALETTE = 256  # the most that WebP codes as indices
_SEEDS = 400
_ROUNDS = 3
LARGEST_ERROR = 4  # tolerances
_SHADES_AT_ONCE = 4096


class _Shades(NamedTuple):
    """These are the distinct pairs of colour and class."""

    colours: Colours
    counts: Floats
    tolerances: Floats  # in levels: the error that is worth one bit


def tolerance_at(quality: float) -> float:
    return float(np.interp(quality, list(_TOLERANCES), list(_TOLERANCES.values())))


def simplified(pixels: Pixels, exact: Mask, tolerance: float) -> Pixels:
    """Only `exact` pixels change. On a strong edge, `tolerance` levels of error equal a bit."""
    colours = as_colours(pixels)
    flat = flat_colours(colours, exact)
    loose = np.flatnonzero(exact & ~is_among(colours, flat))
    if not len(loose):
        return pixels
    class_of = np.digitize(np.arange(256), _CONTRAST_LIMITS).astype(np.uint32)
    keys = colours.ravel()[loose] | class_of[contrast(colours).ravel()[loose]] << 24
    keys, shade_of, counts = np.unique(keys, return_inverse=True, return_counts=True)
    shades = _Shades(
        (keys & 0xFFFFFF).astype(np.uint32),
        counts.astype(np.float32),
        tolerance * _SHARES[keys >> 24],
    )
    colours.ravel()[loose] = _merged(shades, flat)[shade_of]
    return as_pixels(colours)[..., : pixels.shape[2]]


def _merged(shades: _Shades, flat: Colours) -> Colours:
    """It gives each shade's new colour."""
    rgb = as_pixels(shades.colours).astype(np.float32)
    fixed = as_pixels(flat[: _PALETTE // 2]).astype(np.float32)
    on_grid, seeds, uses = _grid_cells(shades)
    palette = np.concatenate([fixed, as_pixels(seeds[:_SEEDS])])
    # The first flat colours are the backgrounds, which cost next to nothing.
    backgrounds = shades.counts.sum() / 4 / (1 + np.arange(len(fixed))) ** 2
    uses = np.concatenate([backgrounds, uses[:_SEEDS]])
    weights = shades.counts / shades.tolerances**2
    for _ in range(_ROUNDS):
        chosen = _cheapest(rgb, shades.tolerances, palette, uses)
        uses = np.bincount(chosen, shades.counts, len(palette)).astype(np.float32)
        totals = np.bincount(chosen, weights, len(palette))
        sums = np.stack([np.bincount(chosen, weights * c, len(palette)) for c in rgb.T], axis=1)
        free = len(fixed) + np.argsort(-totals[len(fixed) :], kind="stable")
        free = free[totals[free] > 0]
        if len(flat) <= len(fixed):
            free = free[: _PALETTE - 1 - len(fixed)]  # one entry is for "not exact"
        palette = np.concatenate([fixed, np.rint(sums[free] / totals[free, None])], dtype="f4")
        uses = np.concatenate([uses[: len(fixed)] + backgrounds, uses[free]])
    new = palette[_cheapest(rgb, shades.tolerances, palette, uses)]
    errors = np.linalg.norm((new - rgb) @ AXES, axis=1)
    is_near = errors <= LARGEST_ERROR * shades.tolerances
    return np.where(is_near, as_colours(new.astype(np.uint8)), on_grid)


def _grid_cells(shades: _Shades) -> tuple[Colours, Colours, Floats]:
    """It cuts colour space into cells of about the tolerance, each led by its commonest shade.

    It gives each shade's leader, then the leaders and their cells' pixels, the fullest first.
    """
    sides = 2 * shades.tolerances[:, None]
    cells = np.rint(as_pixels(shades.colours) @ AXES / np.maximum(sides, 0.5)).astype(np.int64)
    keys = cells @ np.array([1, 1 << 10, 1 << 20]) + (
        shades.tolerances.view("i4") * np.int64(1 << 31)
    )
    order = np.argsort(-shades.counts, kind="stable")
    _, first, cell_of = np.unique(keys[order], return_index=True, return_inverse=True)
    leaders = shades.colours[order[first]]
    on_grid = np.empty_like(shades.colours)
    on_grid[order] = leaders[cell_of]
    uses = np.bincount(cell_of, shades.counts[order]).astype(np.float32)
    fullest = np.argsort(-uses, kind="stable")
    return on_grid, leaders[fullest], uses[fullest]


def _cheapest(rgb: Floats, tolerances: Floats, palette: Floats, uses: Floats) -> NDArray[np.intp]:
    """Each colour takes the entry with the least (error / tolerance)^2 + bits."""
    entries = palette @ AXES
    bits = -np.log2(uses / uses.sum() + 1e-9)
    # As one product: |entry|^2 - 2 colour . entry + tolerance^2 bits.
    right = np.vstack([-2 * entries.T, np.square(entries).sum(axis=1), bits], dtype="f4")
    left = np.column_stack([rgb @ AXES, np.ones_like(tolerances), tolerances**2])
    batches = range(0, len(left), _SHADES_AT_ONCE)
    return np.concatenate([(left[at : at + _SHADES_AT_ONCE] @ right).argmin(1) for at in batches])
