"""This module finds the range of samples of any type, and which of them are black and white."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.depth import LARGEST_VALUE, LINEAR, UNSPECIFIED, Depth
from tdnet.images.colour.spaces import Cicp
from tdnet.images.deep.showing import shown_values
from tdnet.images.deep.values import alpha_in_bytes, gaps_in, some_data
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES, Pixels, bands
from tdnet.images.reading.samples import Samples

# Wide and signed types mostly hold measurements. Only a picture that fills this share of such a
# type is taken to have black and white at its ends.
_FILLS_ITS_TYPE = 1 / 4
_DARKEST_SIXTEEN_BITS = 4096
_BEYOND_OVERSHOOT = 1.5  # sharpening takes no picture of 0 to 1 this far
_BRIGHTEST_MEDIAN, _SHOWN_MEDIAN = 4, 0.3  # of a scene's light; the second is at most
_UNTAGGED = Cicp(UNSPECIFIED, UNSPECIFIED)


def deep_picture(samples: Samples, tag: Cicp | None, has_profile: bool = False) -> Picture:
    """It has the samples' own type, and straight alpha."""
    dtype = np.dtype(np.uint8 if samples.colours.dtype == bool else samples.colours.dtype.name)
    colours, alpha = samples.colours.astype(dtype, copy=False), samples.alpha
    opaque = 1 if dtype.kind == "f" else _type_range(dtype, samples.bits)[1]
    gap = math.nan if samples.no_data is None else samples.no_data
    depth = Depth(dtype, samples.bits, *(tag or _UNTAGGED)[:2], opaque=opaque, no_data=gap)
    if alpha is not None and samples.bits < 8 and alpha.max() <= opaque:  # or it is from a key
        alpha = np.rint(alpha * (255 / opaque)).astype(BYTES)
    elif alpha is not None and alpha.dtype != BYTES:
        alpha = alpha.astype(dtype, copy=False)
    if alpha is not None and samples.premultiplied:
        colours = _straight(colours, alpha, depth)
    low, high = extremes(colours, alpha, gap)
    depth = depth._replace(low=low, high=high)
    black, white = _black_and_white(depth)
    if (black, white) == (0, 255) and alpha is not None and dtype.kind != "f":
        depth = depth._replace(
            opaque=255 if alpha.max() <= 255 and alpha.dtype != BYTES else opaque
        )
    if tag is None and not has_profile and (paper := _scenes_white(colours, alpha, depth)):
        depth, black, white = depth._replace(transfer=LINEAR), 0, paper
    black, white = (white, black) if samples.white_is_zero else (black, white)
    return Picture(colours, alpha, depth=depth._replace(black=black, white=white))


def in_bytes(picture: Picture) -> tuple[Pixels, Pixels | None]:
    """A deep picture's colours and alpha are given as a screen shows them."""
    depth, alpha = picture.depth, picture.alpha
    assert depth is not None
    return shown_values(picture.pixels, depth), None if alpha is None else alpha_in_bytes(
        alpha, depth
    )


def _straight(colours: NDArray[Any], alpha: NDArray[Any], depth: Depth) -> NDArray[Any]:
    straight = colours.copy()
    for rows in bands(colours):
        cover = (alpha[rows] / (255 if alpha.dtype == BYTES else depth.opaque))[..., None]
        is_partial = (cover > 0) & (cover < 1) & ~gaps_in(colours[rows], depth.no_data)
        values = colours[rows] / np.where(is_partial, cover, 1).astype(float)
        if depth.dtype.kind == "f":
            values = values.clip(np.finfo(depth.dtype).min, np.finfo(depth.dtype).max)
        else:
            values = np.rint(values).clip(*_type_range(depth.dtype, depth.bits))
        np.copyto(straight[rows], values, casting="unsafe", where=is_partial)
    return straight


def _type_range(dtype: np.dtype[Any], bits: int) -> tuple[int, int]:
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if dtype.kind == "i" else (0, 2**bits - 1)


def extremes(
    colours: NDArray[Any], alpha: NDArray[Any] | None, no_data: float
) -> tuple[float, float]:
    """Only data that can be seen counts. With none, both are 0."""
    least, most = math.inf, -math.inf
    for rows in bands(colours):
        values = colours[rows]
        if alpha is not None and not (visible := alpha[rows] > 0).all():
            values = values[visible]
        ends = _ends(values)
        if not (math.isnan(no_data) and all(abs(end) < LARGEST_VALUE for end in ends)):
            ends = _ends(values[~gaps_in(values, no_data)])
        least, most = min([least, *ends]), max([most, *ends])
    return (least, most) if least <= most else (0, 0)


def _ends(values: NDArray[Any]) -> list[float]:
    """The least and the largest value are among these."""
    # NumPy is slow to compare half floats, whose bits are in order on either side of 0.
    views = [values.view("i2"), values.view("u2")] if values.dtype == np.float16 else [values]
    ends = [end for view in views if view.size for end in (view.min(), view.max())]
    return [float(end.view(values.dtype)) for end in ends]


def _scenes_white(colours: NDArray[Any], alpha: NDArray[Any] | None, depth: Depth) -> float | None:
    """Renderers and HDR merges state nothing, but put white near 1 and go far beyond it."""
    if depth.dtype.kind != "f" or colours.shape[2] != 3 or depth.high < _BEYOND_OVERSHOOT:
        return None
    data = some_data(colours, depth, alpha)
    if not (data % 1).any():  # they are levels
        return None
    dark, median, bright = np.quantile(data, (0.01, 0.5, 0.999))
    if bright < _BEYOND_OVERSHOOT or dark < -median / 4:
        return None
    is_scene = median < min(bright / 4, math.sqrt(bright) / 2, _BRIGHTEST_MEDIAN)
    return max(1, float(median) / _SHOWN_MEDIAN) if is_scene else None


def _black_and_white(depth: Depth) -> tuple[float, float]:
    dtype, bits, least, most = depth.dtype, depth.bits, depth.low, depth.high
    if dtype.kind == "f":
        return (0, 1) if depth.is_tone_mapped else (min(least, 0.0), max(most, 1.0))
    bottom, top = _type_range(dtype, bits)
    states_its_white = dtype.kind == "u" and (bits < 16 or depth.transfer != UNSPECIFIED)
    if least >= 0 and most <= 255 and not states_its_white:
        return 0, 255
    if dtype.kind == "u" and bits <= 16:
        return 0, top
    if least < 0:
        fills = most - least >= _FILLS_ITS_TYPE * (top - bottom)
        return (bottom, top) if fills else (least, max(most, 0))
    if most >= _FILLS_ITS_TYPE * top:
        return 0, top
    if bits > 16 and _DARKEST_SIXTEEN_BITS <= most < 2**16:  # Pillow's mode I mostly holds these
        return 0, 2**16 - 1
    return 0, most
