"""Quick looks at a picture, which spare a photograph all the exact layer's other work."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import Box
from tdnet.exact.neighbours import Colours, as_colours
from tdnet.images.pixels import DistantPixels, Pixels, cropped

_ROW_SPACING = 13  # a prime, so that it is in step with few patterns
_LEAST_ROWS = 12
_STRONG = 24  # levels between neighbours
_CRISP_SHARE = 0.025
_FEW_COLOURS = 32
_PALETTE_COLOURS = 512  # with fewer in the sample, the three channels may be one index
_WORD = 8  # greens in a 64-bit number; a run is two words
_RUN_SPACING = 128  # a power of two
_RUN_MARK, _RUN_MIXER = 21, 0x9E3779B97F4A7C15
_SAFETY = 0.5


def has_graphics(pixels: Pixels) -> bool:
    """Whether it is worth searching for pixels to code exactly."""
    if pixels.shape[1] < _WORD:
        return False
    rows = pixels[:: min(_ROW_SPACING, (len(pixels) // _LEAST_ROWS) | 1)]
    colours, green = as_colours(rows), _green(rows).astype(np.int16)
    is_strong, is_level = np.abs(np.diff(green)) >= _STRONG, colours[:, 1:] == colours[:, :-1]
    # A jump beside a run of equal pixels is the mark of drawing: lenses and sensors blur it.
    is_run = is_level[:, :-2] & is_level[:, 1:-1] & is_level[:, 2:]
    crisp = np.count_nonzero(is_run[:, :-1] & is_strong[:, 3:] | is_run[:, 1:] & is_strong[:, :-3])
    is_crisp = bool(crisp > _CRISP_SHARE * np.count_nonzero(is_strong))
    return is_crisp or _distinct(colours) <= _FEW_COLOURS


def lossless_floor(pixels: Pixels, pieces: Sequence[Box]) -> float:
    """Bytes that its lossless coding in these pieces is not expected to go below."""
    whole = Box(0, 0, pixels.shape[1], pixels.shape[0])
    return _SAFETY * sum(_lossless_bits(cropped(pixels, box.within(whole))) for box in pieces) / 8


def _lossless_bits(pixels: Pixels) -> float:
    height, width, planes = pixels.shape
    if height < 2 or width < _WORD:
        return 0
    spacing = (height // _LEAST_ROWS) | 1
    rows, above = pixels[1::spacing], pixels[:-1:spacing]
    with_colour = planes > 1 and _distinct(as_colours(rows)) > _PALETTE_COLOURS
    return _new_pixels(pixels) * _residual_bits(rows, above, with_colour)


def _new_pixels(pixels: Pixels) -> int:
    """About how many are not copies of others, going by a sample of short runs."""
    height, width, _ = pixels.shape
    runs = _sampled_runs(pixels)
    return min(_distinct(runs) * _RUN_SPACING, height * width) if len(runs) else 0


def _sampled_runs(pixels: Pixels) -> NDArray[np.uint64]:
    """The runs are chosen by their own values, so a copy is chosen wherever it lies."""
    if isinstance(pixels, DistantPixels):
        runs = pixels.runs(pixels.shape[2] // 2, _RUN_SPACING, _RUN_MARK, _RUN_MIXER)
        if runs is not None:
            return runs
    green = _green(pixels).flatten()
    words = np.ndarray(len(green) - _WORD + 1, "<u8", green, strides=(1,))
    first, second = green[: len(words) - _WORD], green[1 : len(words) - _WORD + 1]
    starts = np.flatnonzero((3 * first + second) & (_RUN_SPACING - 1) == _RUN_MARK)
    return np.asarray(words[starts] * np.uint64(_RUN_MIXER) + words[starts + _WORD])


def _green(pixels: Pixels) -> Pixels:
    return pixels[..., pixels.shape[2] // 2]


def _distinct(values: Colours | NDArray[np.uint64]) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(values, axis=None))))


def _residual_bits(rows: Pixels, above: Pixels, with_colour: bool) -> float:
    """A pixel's entropy, with the best of three of WebP's predictors for each channel."""
    planes = [(_green(rows), _green(above))]
    if with_colour:
        planes += [(rows[..., c] - rows[..., 1], above[..., c] - above[..., 1]) for c in (0, 2)]
    total = 0.0
    for plane, upper in planes:
        down = plane - upper
        total += min(map(_entropy, (down, np.diff(plane), np.diff(down))))
    return total


def _entropy(values: Pixels) -> float:
    counts = np.bincount(values.ravel())
    shares = counts[counts > 0] / values.size
    return float(-(shares * np.log2(shares)).sum())
