"""This module turns a deep picture's values into its signal, and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.depth import LARGEST_VALUE, Depth
from tdnet.images.pixels import BYTES, SIGNAL, Pixels, bands

CACHED_PIXELS = 1 << 15  # several passes over this many stay in the second-level cache
_SAMPLED_PIXELS, _GOLDEN = 1 << 13, (5**0.5 - 1) / 2
_PLAIN_FLOATS = 1e-18, 1e18  # single precision can scale a range within these


def curved(values: Any, depth: Depth) -> Any:
    if depth.power == 1:
        return values
    return np.copysign((abs(values) + depth.knee) ** depth.power - depth.knee**depth.power, values)


def ends_of(depth: Depth) -> tuple[float, float]:
    """The curve has these values at the signal's 0 and 1."""
    return float(curved(depth.low, depth)), float(curved(depth.high, depth))


def signal_of(values: NDArray[Any], depth: Depth) -> Pixels:
    """What lies outside the range is clamped, and NaN becomes 0."""
    (start, end), signal = ends_of(depth), np.empty(values.shape, SIGNAL)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in bands(values, CACHED_PIXELS):
            band = curved(values[rows].astype(_working_type(depth)), depth)
            band -= start
            band /= end - start or 1
            np.fmin(np.fmax(band, 0, out=band), 1, out=signal[rows], casting="same_kind")
    return signal


def unrounded_values(signal: NDArray[Any], depth: Depth) -> NDArray[Any]:
    start, end = ends_of(depth)
    values = np.multiply(signal, end - start, dtype=np.result_type(signal, _working_type(depth)))
    offset = depth.knee**depth.power
    if depth.power == 1:
        values += start
    elif start >= 0:
        values += start + offset
        values **= 1 / depth.power
        values -= depth.knee
    else:
        values += start
        values = np.copysign((np.abs(values) + offset) ** (1 / depth.power) - depth.knee, values)
    return np.asarray(values)


def write_values(signal: Pixels, depth: Depth, out: NDArray[Any]) -> None:
    low, high = depth.low, depth.high
    if depth.dtype.kind != "f" and high > np.iinfo(depth.dtype).max:  # as a double, by rounding
        high = float(np.nextafter(high, 0))
    for rows in bands(signal, CACHED_PIXELS):
        values = unrounded_values(signal[rows], depth)
        if depth.dtype.kind != "f":
            np.rint(values, out=values)
        out[rows] = values.clip(low, high, out=values)
    if low <= depth.no_data <= high and low < high:
        gap, towards = depth.dtype.type(depth.no_data), high if depth.no_data < high else low
        if depth.dtype.kind == "f":
            out[out == gap] = np.nextafter(gap, depth.dtype.type(towards))
        else:
            out[out == depth.no_data] = int(gap) + (1 if towards > gap else -1)


def gaps_in(values: NDArray[Any], no_data: float) -> NDArray[np.bool_]:
    """These samples only mark missing data."""
    if values.dtype == np.float16:
        gaps = ~np.isfinite(values)
    elif values.dtype.kind == "f":
        gaps = ~(np.abs(values) < LARGEST_VALUE)
    else:
        gaps = np.zeros(values.shape, bool)
    if not np.isnan(no_data):
        with np.errstate(over="ignore"):
            gaps |= values == no_data  # a Python float takes the array's precision
    return np.asarray(gaps)


def some_data(
    values: NDArray[Any], depth: Depth, alpha: NDArray[Any] | None
) -> NDArray[np.float64]:
    """These samples stand for all that can be seen and are no gaps."""
    height, width, _ = values.shape
    if height * width > _SAMPLED_PIXELS:  # by the golden ratio, which no pattern falls in step with
        index = np.arange(_SAMPLED_PIXELS)
        places = index * height // _SAMPLED_PIXELS, (index * _GOLDEN % 1 * width).astype(int)
        values, alpha = values[places], None if alpha is None else alpha[places]
    values = values if alpha is None else values[alpha > 0]
    return np.asarray(values[~gaps_in(values, depth.no_data)], np.float64)


def alpha_in_bytes(alpha: NDArray[Any], depth: Depth) -> Pixels:
    if alpha.dtype == BYTES:
        return alpha
    narrowed = np.empty(alpha.shape, BYTES)
    for rows in bands(alpha):
        cover = np.nan_to_num(alpha[rows].astype(np.float64)).clip(0, depth.opaque)
        narrowed[rows] = np.rint(cover * (255 / depth.opaque))
    return narrowed


def alpha_in_own_type(alpha: NDArray[Any], depth: Depth) -> NDArray[Any]:
    if alpha.dtype == depth.dtype:
        return alpha
    levels = np.arange(256) * depth.opaque / 255
    if depth.dtype.kind != "f":
        top = np.iinfo(depth.dtype).max
        levels = np.array([min(round(level), top) for level in levels.tolist()], depth.dtype)
    return np.asarray(levels.astype(depth.dtype)[alpha])


def _working_type(depth: Depth) -> np.dtype[Any]:
    is_plain = _PLAIN_FLOATS[0] < depth.high - depth.low < _PLAIN_FLOATS[1]
    return np.result_type(depth.dtype, np.float32 if is_plain else np.float64)
