"""This module compares pixels with those beside them."""

import numpy as np
from numpy.typing import NDArray

from tdnet.images.pixels import Pixels
from tdnet_kernels import _native

Colours = NDArray[np.uint32]  # a pixel in one number: red, plus green << 8, plus blue << 16
Mask = NDArray[np.bool_]

_RUN = 16  # equal pixels in a row or column that count as flat
_ALL_TRUE = 0x0101010101010101  # eight booleans
_FLAT_RUNS = 12  # such runs make their colour a flat one


def as_colours(pixels: Pixels) -> Colours:
    """Grey counts as RGB."""
    rows = pixels if pixels.ndim == 3 else pixels.reshape(1, -1, pixels.shape[-1])
    colours = np.empty(rows.shape[:2], np.uint32)
    _native.write_colours(rows, colours)
    return colours.reshape(pixels.shape[:-1])


def as_pixels(colours: Colours) -> Pixels:
    return np.ascontiguousarray(colours, "<u4")[..., None].view(np.uint8)[..., :3]


def count_distinct(values: NDArray[np.unsignedinteger]) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(values, axis=None))))


def steps(colours: Colours) -> tuple[Pixels, Pixels]:
    """A step is the largest difference in any channel, between two rows or two columns."""
    height, width = colours.shape
    down, across = np.empty((height - 1, width), np.uint8), np.empty((height, width - 1), np.uint8)
    _native.write_steps(colours, down, across)
    return down, across


def contrast(colours: Colours) -> Pixels:
    """It is the largest difference from any of the four neighbours, in any channel."""
    (down, across), largest = steps(colours), np.zeros(colours.shape, np.uint8)
    for sizes, into in ((down, largest), (across.T, largest.T)):
        np.maximum(into[1:], sizes, out=into[1:])
        np.maximum(into[:-1], sizes, out=into[:-1])
    return largest


def starts_a_run(colours: Colours) -> Mask:
    """These pixels repeat neither the one to the left nor the one above."""
    starts = np.ones(colours.shape, bool)
    starts[:, 1:] = colours[:, 1:] != colours[:, :-1]
    starts[1:] &= colours[1:] != colours[:-1]
    return starts


def count_runs(pixels: Pixels) -> int:
    return int(np.count_nonzero(starts_a_run(as_colours(pixels))))


def in_long_runs(colours: Colours) -> Mask:
    found = np.zeros(colours.shape, bool)
    for values, into in ((colours, found), (colours.T, found.T)):
        if len(values) < _RUN:
            continue
        begins = values[1:] == values[:-1]  # a run of 2, and after the loop one of _RUN
        for length in (1, 2, 4, 7):
            begins = begins[length:] & begins[:-length]
        covered = np.zeros_like(into)
        covered[: len(begins)] = begins
        for length in (1, 2, 4, 8):
            covered[length:] = covered[length:] | covered[:-length]
        into |= covered
    return found


def flat_colours(colours: Colours, exact: Mask) -> Colours:
    """They are those of flat areas and long lines among the `exact` pixels, commonest first."""
    height, width = (side // _RUN * _RUN for side in colours.shape)
    columns = colours[:height].reshape(-1, _RUN, colours.shape[1])
    is_column = (columns == columns[:, :1]).all(axis=1) & exact[:height:_RUN]
    repeats = np.ones((len(colours), width), bool)
    np.equal(colours[:, 1:width], colours[:, : max(width - 1, 0)], out=repeats[:, 1:])
    repeats[:, ::_RUN] = exact[:, :width:_RUN]
    halves = repeats.view(np.uint64)  # of a run, since NumPy is slow along a short axis
    is_row = halves[:, ::2] & halves[:, 1::2] == _ALL_TRUE
    found = [columns[:, 0][is_column], colours[:, :width:_RUN][is_row]]
    distinct, counts = np.unique(np.concatenate(found), return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return distinct[order[counts[order] >= _FLAT_RUNS]]


def is_among(colours: Colours, wanted: Colours) -> Mask:
    found = np.empty(colours.shape, bool)
    _native.write_is_among(colours, wanted.ravel(), found)
    return found
