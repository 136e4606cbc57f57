"""This module scales samples of any type and width to 8 bits. Nothing is clipped."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.errors import notify
from tdnet.images.pixels import Pixels, bands
from tdnet.images.reading.samples import Samples

_LARGEST_MEASUREMENT = 1e38  # maps mark gaps with the largest float, and do not always say so
# Wide and signed types mostly hold measurements. Only a picture that fills this share of such a
# type is taken to have black and white at its ends.
_FILLS_ITS_TYPE = 1 / 4
_DARKEST_SIXTEEN_BITS = 4096


def colours_in_eight_bits(samples: Samples) -> Pixels:
    colours = samples.colours
    if colours.dtype == np.uint8 and samples.bits == 8:
        if samples.file_bits > 8:
            notify(_deep_notice(samples.file_bits))
        if not samples.white_is_zero and not samples.premultiplied:
            return colours
        black, white = 0.0, 255.0
    else:
        black, white = _black_and_white(samples)
    if samples.white_is_zero:
        black, white = white, black
    narrowed = np.empty(colours.shape, np.uint8)
    for rows in bands(colours):
        values = colours[rows].astype(np.float64)
        gaps = _gaps(colours[rows], samples)
        values[gaps] = black
        if samples.premultiplied and samples.alpha is not None:
            cover = _as_fraction(samples.alpha[rows], samples.bits)[..., None]
            np.divide(values, cover, out=values, where=cover > 0)
        values -= black
        values *= 255 / (white - black)
        values[np.isposinf(colours[rows])] = 0 if samples.white_is_zero else 255
        narrowed[rows] = np.rint(values.clip(0, 255, out=values), out=values)
    return narrowed


def alpha_in_eight_bits(samples: Samples) -> Pixels | None:
    alpha = samples.alpha
    if alpha is None or (alpha.dtype == np.uint8 and samples.bits >= 8):
        return alpha
    is_integer = alpha.dtype.kind in "iu" and samples.bits > 8
    if is_integer and max(alpha.max(), samples.colours.max()) <= 255:  # as the colours are taken
        return np.asarray(alpha.clip(0).astype(np.uint8))
    narrowed = np.empty(alpha.shape, np.uint8)
    for rows in bands(alpha):
        narrowed[rows] = np.rint(255 * _as_fraction(alpha[rows], samples.bits))
    return narrowed


def _as_fraction(alpha: NDArray[Any], bits: int) -> NDArray[np.float64]:
    opaque = 1 if alpha.dtype.kind == "f" else _type_range(alpha.dtype, bits)[1]
    return np.nan_to_num(alpha.astype(np.float64) / opaque).clip(0, 1)


def _type_range(dtype: np.dtype[Any], bits: int) -> tuple[int, int]:
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if dtype.kind == "i" else (0, 2**bits - 1)


def _deep_notice(bits: int) -> str:
    return f"the picture has {bits} bits a channel; it was scaled to 8."


def _gaps(values: NDArray[Any], samples: Samples) -> NDArray[np.bool_]:
    gaps = np.zeros(values.shape, bool)
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind == "f":
            gaps |= ~(np.abs(values) < np.float64(_LARGEST_MEASUREMENT))
        if samples.no_data is not None:
            gaps |= values == samples.no_data  # a Python float takes the array's precision
    return gaps


def _extremes(samples: Samples) -> tuple[float, float]:
    """Only the values that are data count. With none, the result is (inf, -inf)."""
    least, most, has_gaps = math.inf, -math.inf, False
    for rows in bands(samples.colours):
        values = samples.colours[rows]
        gaps = _gaps(values, samples)
        if gaps.any():
            values, has_gaps = values[~gaps], True
        if values.size:
            least, most = min(least, float(values.min())), max(most, float(values.max()))
    if has_gaps:
        notify("its no-data values were made black.")
    return least, most


def _black_and_white(samples: Samples) -> tuple[float, float]:
    dtype, bits = samples.colours.dtype, samples.bits
    if dtype.kind in "ub" and bits < 8:
        return _type_range(dtype, bits)
    least, most = _extremes(samples)
    if dtype.kind == "f":
        black, white = min(least, 0.0), max(most, 1.0)
    elif least >= 0 and most <= 255:
        if most > 0 and bits <= 16 and samples.file_bits > 8:
            notify(
                f"the picture has {samples.file_bits} bits a channel but no value above 255; "
                "its values were taken as 8-bit levels."
            )
        return 0, 255
    else:
        black, white = _integer_range(dtype, bits, least, most)
        if black == 0 and math.log2(white + 1) in (bits, 16):
            notify(_deep_notice(min(int(white).bit_length(), samples.file_bits)))
            return black, white
    notify(f"the picture's values from {black:g} to {white:g} were scaled to 8 bits.")
    return black, white


def _integer_range(
    dtype: np.dtype[Any], bits: int, least: float, most: float
) -> tuple[float, float]:
    bottom, top = _type_range(dtype, bits)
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
