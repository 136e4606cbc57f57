"""SSIMULACRA 2 (Jon Sneyers, libjxl), fast enough to score thousands of pictures."""

from collections.abc import Iterator
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from tdnet.images.perception import (
    BLUR_RADIUS,
    BLUR_SIGMA,
    OPSIN,
    OPSIN_BIAS,
    SSIM_FLOOR,
    SSIMULACRA_SCALES,
    SSIMULACRA_WEIGHTS,
    XYB,
    XYB_OFFSETS,
)
from tdnet.images.pixels import Pixels
from tdnet_bench.metrics.ms_ssim import Plane

_OPSIN, _XYB = np.array(OPSIN, np.float32), np.array(XYB, np.float32)
SMALLEST_SIDE = 8


class Ssimulacra2:
    """Scores decoded pictures against one original, whose share of the work is done once.

    100 is for equal pictures, about 90 for visually lossless and 50 for medium quality.
    """

    def __init__(self, original: Pixels) -> None:
        self._planes = _planes(original)

    def __call__(self, decoded: Pixels) -> float:
        # As in libjxl, a picture too small for six scales takes the weights in order all the same.
        weights = np.reshape(SSIMULACRA_WEIGHTS[: len(self._planes)], (-1, 2, 3))
        pairs = zip(self._planes, _planes(decoded), weights, strict=True)
        total = 0.9562383 * sum(_weighted_error(*pair) for pair in pairs)
        total = 2.3267656 * total - 0.020884521 * total**2 + 6.2484966e-05 * total**3
        return float(100 - 10 * max(total, 0) ** 0.62763365)


class _Statistics:
    """A plane's local statistics. Many weights are zero, so each is made only if it is used."""

    def __init__(self, values: Plane) -> None:
        self.values = values

    @cached_property
    def mean(self) -> Plane:
        return _blur(self.values)

    @cached_property
    def variance(self) -> Plane:
        return _blur(np.square(self.values)) - np.square(self.mean)

    @cached_property
    def edges(self) -> Plane:
        return np.asarray(cv2.absdiff(self.values, self.mean) + 1)


def _weighted_error(first: _Statistics, second: _Statistics, weights: NDArray[np.float64]) -> float:
    """`weights` is (mean and 4-norm, the three kinds of error)."""
    structure, added, lost = weights.T
    total = 0.0
    if structure.any():
        shift = np.square(first.mean - second.mean)
        # 2 cov / (var + var), in the form that keeps its precision for nearly equal planes.
        error_variance = _blur(np.square(first.values - second.values)) - shift
        similarity = 1 - error_variance / (first.variance + second.variance + SSIM_FLOOR)
        total += _weighted_norms(1 - (1 - shift) * similarity, structure)
    if added.any() or lost.any():
        change = second.edges / first.edges - 1
        total += _weighted_norms(change, added) + _weighted_norms(-change, lost)
    return total


def _weighted_norms(errors: Plane, weights: NDArray[np.float64]) -> float:
    """The mean and the 4-norm of the positive errors."""
    if not weights.any():
        return 0.0
    positive = np.maximum(errors, 0)
    mean = cv2.mean(positive)[0]
    fourth_power = cv2.norm(np.square(positive, out=positive), cv2.NORM_L2SQR) / positive.size
    return float(weights @ (mean, fourth_power**0.25))


def _window(sigma: float, radius: int) -> NDArray[np.float64]:
    """The impulse response of the metric's recursive Gaussian (Charalampidis, 2016).

    It is three cosines that end at `radius`, with the amplitudes nearest to a Gaussian's that
    give a sum of one and a variance of sigma squared.
    """
    offsets = np.arange(1 - radius, radius)
    frequencies = np.array([1, 3, 5]) * np.pi / (2 * radius)
    cosines = np.cos(np.outer(offsets, frequencies))
    amplitudes = np.exp(-0.5 * (sigma * frequencies) ** 2) / radius
    moments = np.stack([offsets**0, offsets**2]) @ cosines
    amplitudes += np.linalg.pinv(moments) @ ((1, sigma**2) - moments @ amplitudes)
    return np.asarray(cosines @ amplitudes)


_WINDOW = _window(BLUR_SIGMA, BLUR_RADIUS)


def _blur(plane: Plane) -> Plane:
    return np.asarray(cv2.sepFilter2D(plane, -1, _WINDOW, _WINDOW, borderType=cv2.BORDER_CONSTANT))


def _planes(pixels: Pixels) -> list[_Statistics]:
    """In the order of the weights: all scales of X, then of Y, then of B."""
    scales = [_xyb(linear) for linear in _linear_scales(pixels)]
    return [_Statistics(planes[index]) for index in range(3) for planes in scales]


def _linear_scales(pixels: Pixels) -> Iterator[Plane]:
    levels = np.arange(256) / 255
    table = np.where(levels > 0.04045, ((levels + 0.055) / 1.055) ** 2.4, levels / 12.92)
    linear = np.asarray(cv2.LUT(pixels, table.astype(np.float32)))
    for _ in range(SSIMULACRA_SCALES):
        height, width, _ = linear.shape
        if min(height, width) < SMALLEST_SIDE:
            return
        yield linear
        even = cv2.copyMakeBorder(linear, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
        linear = np.asarray(cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))


def _xyb(linear: Plane) -> Plane:
    """(3, height, width), shifted and scaled to about [0, 1]."""
    mixed = _OPSIN @ linear.reshape(-1, 3).T
    mixed += OPSIN_BIAS
    np.cbrt(mixed, out=mixed)
    mixed -= OPSIN_BIAS ** (1 / 3)
    planes = _XYB @ mixed + np.array(XYB_OFFSETS, np.float32)[:, None]
    return np.asarray(planes).reshape(3, *linear.shape[:2])
