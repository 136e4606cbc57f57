"""Ink becomes a few pairs of colour and opacity, which give its pixels over their backdrop.

A letter is then the same wherever it lies on a gradient, so WebP can copy it. The pairs come from
entropy-constrained vector quantization, as the colours of `simplify` do.
"""

import numpy as np
from numpy.typing import NDArray

from tdnet.exact.blocks import Floats
from tdnet.exact.borders import grown
from tdnet.exact.neighbours import Mask, as_colours, contrast, in_long_runs
from tdnet.exact.simplify import AXES, LARGEST_ERROR
from tdnet.images.pixels import Pixels

Indices = NDArray[np.intp]

_BORNE = {16: 2, 56: 7, 100: 20, 255: 60}  # levels of tolerance, by those of the strongest ink near
_NEAR = 2  # pixels
_LEAST_TOLERANCE = 1  # levels; a backdrop is known no better than that
_LEAST_ROOM = 16  # levels; it keeps the dither of a nearly white backdrop from looking opaque
_PLAIN = 4  # levels: the most contrast in a plain area, and the most error there
_PAIRS = 128
_SOLID_SHARE = 0.02  # of the ink that has one very colour, which is then that of its letters
_TRAINING_PIXELS = 16_000
_ROUNDS = 3
_PIXELS_AT_ONCE = 4096


def blends(
    picture: Pixels, places: tuple[Indices, ...], backdrops: Pixels, tolerance: float
) -> tuple[Pixels, Pixels]:
    """The ink at these places gets colours and opacities. `tolerance` levels equal a bit."""
    pixels = picture[places]
    if tolerance < _LEAST_TOLERANCE:
        return pixels, np.full(len(pixels), 255, np.uint8)
    wanted, under = (
        np.broadcast_to(each, (len(pixels), 3)).astype(np.float32) for each in (pixels, backdrops)
    )
    tolerances = _tolerances(wanted - under, places, tolerance)
    sample = np.s_[:: -(-len(pixels) // _TRAINING_PIXELS)]
    pairs, uses = _trained(wanted[sample], under[sample], tolerances[sample])
    chosen = pairs[_cheapest(wanted, under, pairs, uses, tolerances)]
    shown = under + chosen[:, 3:] / 255 * (chosen[:, :3] - under)
    is_far = np.linalg.norm((shown - wanted) @ AXES, axis=1) > LARGEST_ERROR * tolerances
    grid = tolerances[is_far, None]
    chosen[is_far, :3] = np.minimum(np.rint(wanted[is_far] / grid) * grid, 255)
    chosen[is_far, 3] = 255
    # An error shows far more in a flat area or a long line than on a letter's edge.
    colours = as_colours(picture)
    is_plain = (in_long_runs(colours) | (contrast(colours) <= _PLAIN))[places]
    is_solid = _has_a_common_colour(pixels) & (chosen[:, 3] > 0)
    is_solid |= is_plain & (np.abs(shown - wanted).max(axis=1) > _PLAIN)
    chosen[is_solid, :3], chosen[is_solid, 3] = wanted[is_solid], 255
    return chosen[:, : pixels.shape[1]].astype(np.uint8), chosen[:, 3].astype(np.uint8)


def _tolerances(changes: Floats, places: tuple[Indices, ...], most: float) -> Floats:
    """An error that is nothing beside a bright letter would wipe out a dim one.

    They take only a few values, so that the pixels of one line of text are treated alike.
    """
    strengths = np.zeros([each.max() + 1 for each in places], np.uint8)
    strengths[places] = np.linalg.norm(changes @ AXES, axis=1).clip(0, 255)
    borne = np.interp(grown(strengths, _NEAR)[places], list(_BORNE), list(_BORNE.values()))
    return np.asarray(most / 2 ** (np.rint(2 * np.log2(most / borne)).clip(0) / 2), np.float32)


def _has_a_common_colour(pixels: Pixels) -> Mask:
    colours = as_colours(pixels)
    distinct, counts = np.unique(colours, return_counts=True)
    return np.isin(colours, distinct[counts >= _SOLID_SHARE * len(colours)], kind="sort")


def _trained(wanted: Floats, under: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
    """It gives pairs as RGBA, of which the first is clear, and how many pixels each serves."""
    change = wanted - under
    room = np.maximum(np.where(change > 0, 255 - under, under), _LEAST_ROOM)
    least_opacity = (np.abs(change) / room).max(axis=1)
    paint = change + least_opacity[:, None] * under  # the ink's colour times that opacity
    sides = 2 * tolerances[:, None]
    cells = np.rint(np.column_stack([paint @ AXES, 160 * least_opacity]) / sides) * sides
    keys = cells.astype(np.int64) @ (1 << np.arange(0, 40, 10))
    _, groups = np.unique(keys, return_inverse=True)
    groups += 1  # the clear pair has none at first

    def fitted() -> tuple[Floats, Floats]:
        counts = np.bincount(groups)
        kept = 1 + np.argsort(-counts[1:], kind="stable")[: _PAIRS - 1]
        kept = kept[counts[kept] > 0]
        means = [np.bincount(groups, each)[kept] / counts[kept] for each in samples]
        opacities = np.maximum(np.rint(255 * means[0]), 1)[:, None]
        colours = np.transpose(means[4:]) + np.transpose(means[1:4]) * 255 / opacities
        pairs = np.column_stack([np.rint(colours.clip(0, 255)), opacities])
        uses = np.append(len(groups), counts[kept])  # bare pixels abound outside the ink
        return np.vstack([np.zeros(4), pairs], dtype="f4"), uses.astype(np.float32)

    samples = [least_opacity, *change.T, *under.T]
    for _ in range(_ROUNDS):
        groups = _cheapest(wanted, under, *fitted(), tolerances)
    return fitted()


def _cheapest(
    wanted: Floats, under: Floats, pairs: Floats, uses: Floats, tolerances: Floats
) -> Indices:
    """Each pixel takes the pair with the least (error / tolerance)^2 + bits."""
    opacities = pairs[:, 3] / 255
    paints = pairs[:, :3] @ AXES * opacities[:, None]
    changes, backdrops = (wanted - under) @ AXES, under @ AXES
    # The error is |paint - opacity backdrop - change|^2, which is written out as one product.
    own = [np.square(paints).sum(axis=1), -np.log2(uses / uses.sum())]
    right = np.vstack(
        [-2 * paints.T, -2 * opacities * paints.T, opacities**2, 2 * opacities, *own], dtype="f4"
    )
    squares, products = (np.einsum("ij,ij->i", backdrops, each) for each in (backdrops, changes))
    left = np.column_stack(
        [changes, backdrops, squares, products, np.ones_like(squares), tolerances**2]
    )
    batches = range(0, len(left), _PIXELS_AT_ONCE)
    return np.concatenate([(left[at : at + _PIXELS_AT_ONCE] @ right).argmin(1) for at in batches])
