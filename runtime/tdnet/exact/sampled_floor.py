"""A rougher floor on the lossless size, for a photograph on a GPU, of which only samples cross.

WebP saves bytes by predicting pixels, by copying them, and by a palette. The estimate allows for
each, and errs low.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import Box
from tdnet.exact.neighbours import as_colours, count_distinct, green_of
from tdnet.exact.samples import BUSY, SPACING, Sampler
from tdnet.images.pixels import Pixels, cropped

_TRUST = 0.4  # the share of the estimate that is trusted
_LEAST_SIDE = 8
_LEAST_SAMPLES, _MOST_PATCHES = 24, 160
_LEAST_WORDS = 4
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)
_PALETTE_COLOURS = 512  # with fewer in the sample, the three channels may be one index


def sampled_floor(pixels: Pixels, pieces: Sequence[Box]) -> float:
    """In bytes, for a coding in these pieces."""
    whole = Box(0, 0, pixels.shape[1], pixels.shape[0])
    return _TRUST * sum(_lossless_bits(cropped(pixels, box.within(whole))) for box in pieces) / 8


def _lossless_bits(pixels: Pixels) -> float:
    height, width, _ = pixels.shape
    if min(height, width) < _LEAST_SIDE:
        return 0
    sampler = Sampler(pixels)
    new = _unlike(sampler.patches())
    if len(new) < _LEAST_SAMPLES:
        return 0
    count = min(len(new) - math.sqrt(len(new)), height * width / SPACING)  # less a sampling error
    some = new[:_MOST_PATCHES]
    return SPACING * count * _share_of_new_words(sampler, some, count) * _bits_a_pixel(some)


def _unlike(patches: Pixels) -> Pixels:
    """One of each kind, shuffled. WebP copies what prediction leaves, so slopes do not count."""
    twists = np.diff(np.diff(green_of(patches).transpose(1, 2, 0).copy(), axis=0), axis=1)
    keys = np.frombuffer(twists.transpose(2, 0, 1).tobytes(), "<u8").reshape(-1, 2) @ _MIXERS
    order = np.lexsort((patches[:, 0, 0, 0], keys))
    return np.asarray(patches[order[1:][np.diff(keys[order]) > 0]])


def _share_of_new_words(sampler: Sampler, patches: Pixels, count: float) -> float:
    """It is low where copies are smaller than a patch, as among sprites, or colours are few."""
    words = sampler.busy_words()
    # If there are few kinds of word, chance may choose none, though the patches show them busy.
    expected = count * np.mean(np.abs(np.diff(green_of(patches).astype(np.int16))) >= BUSY)
    total = max(len(words), float(expected) / 2)
    return min(count_distinct(words) / total, 1) if total >= _LEAST_WORDS else 1


def _bits_a_pixel(patches: Pixels) -> float:
    planes = [green_of(patches)]
    if patches.shape[3] == 1:
        return _residual_bits(planes)
    colours = count_distinct(as_colours(patches))
    if colours > _PALETTE_COLOURS:
        planes += [patches[..., channel] - planes[0] + 128 for channel in (0, 2)]
    # WebP also keeps a cache of recent colours, which serves if they come back often.
    as_indices = math.log2(colours) if 2 * colours < planes[0].size else math.inf
    return min(_residual_bits(planes), as_indices)


def _residual_bits(planes: list[Pixels]) -> float:
    """The entropy with each patch's best of five of WebP's predictors, from calm to busy."""
    joined = np.concatenate(planes).transpose(1, 2, 0).copy()  # rows, columns, all planes' patches
    value, left, above, corner = joined[1:, 1:], joined[1:, :-1], joined[:-1, 1:], joined[:-1, :-1]
    mean = (left >> 1) + (above >> 1) + (left & above & 1)
    guesses = np.stack([left, above, left + above - corner, mean, np.zeros_like(mean)])
    errors = (value - guesses).reshape(len(guesses), -1, joined.shape[2])
    totals = np.minimum(errors, -errors).sum(axis=1, dtype=np.uint16)
    best = errors[totals.argmin(axis=0), :, np.arange(joined.shape[2])]
    classes = np.log2(1 + totals.min(axis=0) / 4).astype(np.intp)
    return len(planes) * (_entropy(classes[:, None] << 8 | best) - _entropy(classes))


def _entropy(values: NDArray[np.intp]) -> float:
    counts = np.bincount(values.ravel())
    shares = counts[counts > 0] / values.size
    return float(-(shares * np.log2(shares)).sum())
