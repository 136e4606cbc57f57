"""This module turns a deep picture's values into its signal, and back."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.depth import LARGEST_VALUE, Depth
from tdnet.images.pixels import BYTES, SIGNAL, Pixels, bands
from tdnet.images.planes import HostPlanes
from tdnet_kernels import _native

_CACHED_PIXELS = 1 << 15  # several passes over this many stay in the second-level cache
_SAMPLED_PIXELS, _GOLDEN = 1 << 13, (5**0.5 - 1) / 2
_PLAIN_FLOATS = 1e-18, 1e18  # single precision can scale a range within these
_HALF_EXPONENT = 0x7C00  # NumPy is slow to look at half floats as numbers
_NATIVE_TYPES = {np.dtype(np.uint16), np.dtype(np.int16), np.dtype(np.float16), SIGNAL}
_DOUBLE = np.dtype(np.float64)
_FARTHEST_SPANS = 16  # from 0; a range within them loses only a millionth of itself to a float


class Conversion(NamedTuple):
    """Values become a signal in these steps, and a signal becomes values in the same ones."""

    scale: float = 1
    shift: float = 0
    lift: float = 0
    power: float = 1
    drop: float = 0
    start: float = 0
    span: float = 1
    least: float = -math.inf
    most: float = math.inf

    def of(self, samples: Any) -> Any:
        """It works in double precision, and NaN becomes the least result."""
        with np.errstate(over="ignore", invalid="ignore"):
            x = np.array(samples, float)
            if (self.scale, self.shift) != (1, 0):
                x *= self.scale
                x += self.shift
            if self.power != 1:
                np.copysign((abs(x) + self.lift) ** self.power - self.drop, x, out=x)
            if (self.start, self.span) != (0, 1):
                x -= self.start
                x /= self.span
            np.copyto(x, self.least, where=np.isnan(x))
            return x.clip(self.least, self.most, out=x)


def curve_of(depth: Depth) -> Conversion:
    return Conversion(lift=depth.knee, power=depth.power, drop=depth.knee**depth.power)


def to_signal(depth: Depth) -> Conversion:
    curve = curve_of(depth)
    start, end = curve.of([depth.low, depth.high]).tolist()
    return curve._replace(start=start, span=end - start or 1, least=0, most=1)


def to_values(depth: Depth) -> Conversion:
    curve, high = curve_of(depth), depth.high
    start, end = curve.of([depth.low, high]).tolist()
    if depth.dtype.kind != "f" and high > np.iinfo(depth.dtype).max:  # as a double, by rounding
        high = math.nextafter(high, 0)
    back = Conversion(end - start, start, curve.drop, 1 / curve.power, curve.lift)
    return back._replace(least=depth.low, most=high)


def signal_of(values: NDArray[Any], depth: Depth) -> Pixels:
    """What lies outside the range is clamped, and a gap has no particular signal."""
    signal = np.empty(values.shape, SIGNAL)
    if values.dtype not in {*_NATIVE_TYPES, _DOUBLE} and _suits_single_precision(depth):
        with np.errstate(over="ignore"):  # in the gaps
            signal[:] = values
        values = signal
    _convert(values, to_signal(depth), depth, signal)
    return signal


def write_values(signal: Pixels, depth: Depth, out: NDArray[Any]) -> None:
    _convert(signal, to_values(depth), depth, out)
    low, high = depth.low, depth.high
    if low <= depth.no_data <= high and low < high:
        gap, towards = depth.dtype.type(depth.no_data), high if depth.no_data < high else low
        if depth.dtype.kind == "f":
            out[out == gap] = np.nextafter(gap, depth.dtype.type(towards))
        else:
            out[out == depth.no_data] = int(gap) + (1 if towards > gap else -1)


def gaps_in(values: NDArray[Any], no_data: float) -> NDArray[np.bool_]:
    """These samples only mark missing data."""
    if values.dtype == np.float16:
        gaps = values.view(np.uint16) & _HALF_EXPONENT == _HALF_EXPONENT
    elif values.dtype.kind == "f":
        gaps = ~((values > -LARGEST_VALUE) & (values < LARGEST_VALUE))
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
    levels = np.arange(256.0) * depth.opaque / 255
    if depth.dtype.kind != "f":
        top = np.iinfo(depth.dtype).max
        levels = np.array([min(round(level), top) for level in levels.tolist()], depth.dtype)
    return np.asarray(levels.astype(depth.dtype)[alpha])


def _has_a_plain_range(depth: Depth) -> bool:
    return _PLAIN_FLOATS[0] < depth.high - depth.low < _PLAIN_FLOATS[1]


def _suits_single_precision(depth: Depth) -> bool:
    farthest = max(abs(depth.low), abs(depth.high))
    return _has_a_plain_range(depth) and farthest < _FARTHEST_SPANS * (depth.high - depth.low)


def _with_single_bounds(conversion: Conversion) -> Conversion:
    """They are rounded inwards, so that no double leaves its range."""
    least, most = np.float32(conversion.least), np.float32(conversion.most)
    least = least if float(least) >= conversion.least else np.nextafter(least, most)
    most = most if float(most) <= conversion.most else np.nextafter(most, least)
    return conversion._replace(least=float(least), most=float(most))


def _convert(samples: Pixels, conversion: Conversion, depth: Depth, out: Pixels) -> None:
    types = {samples.dtype, out.dtype}
    if _DOUBLE in types and _suits_single_precision(depth):
        types.remove(_DOUBLE)
        conversion = _with_single_bounds(conversion)
    is_native = _has_a_plain_range(depth) and types <= _NATIVE_TYPES
    if is_native and samples.flags.c_contiguous and out.flags.c_contiguous:
        _native.write_converted(samples, conversion, out)
        return
    for rows in bands(samples, _CACHED_PIXELS):
        if is_native:
            band = HostPlanes.empty(samples[rows].shape, samples.dtype)
            band.write(samples[rows])
            results = np.empty(band.shape, out.dtype)
            _native.write_converted(band.to_host(), conversion, results)
        else:
            results = conversion.of(samples[rows])
            results = results if out.dtype.kind == "f" else np.rint(results, out=results)
        if out.flags.c_contiguous:
            out[rows] = results
        else:
            HostPlanes(out[rows]).write(results)
