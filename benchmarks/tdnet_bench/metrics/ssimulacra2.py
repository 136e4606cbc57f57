"""SSIMULACRA 2 (Jon Sneyers, libjxl), fast enough to score thousands of pictures.

The constants are those of the metric's definition.
"""

from collections.abc import Iterator
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from tdnet.images.pixels import Pixels
from tdnet_bench.metrics.ms_ssim import Plane

_OPSIN = np.array(
    [[0.30, 0.622, 0.078], [0.23, 0.692, 0.078], [0.24342269, 0.20476744, 0.55180987]], np.float32
)
_OPSIN_BIAS = 0.0037930733
# A row for each of X, Y and B and each of six scales. Columns: the mean of the SSIM error, of
# added edges and of lost edges; then their 4-norms.
_WEIGHTS = (
    (0.0, 0.000737661, 0.0, 0.0, 0.000779348, 0.0),
    (0.0, 0.000437116, 0.0, 1.10417, 0.000662848, 0.000152316),
    (0.0, 0.00164064, 0.0, 1.84225, 11.4412, 0.0),
    (0.000798911, 0.000176816, 0.0, 1.87876, 10.9491, 0.0),
    (0.000728935, 0.967794, 0.0, 0.000140034, 0.998177, 0.000319498),
    (0.000455099, 0.0, 0.0, 0.00136488, 0.0, 0.0),
    (0.0, 0.0, 0.0, 7.46689, 0.0, 17.4458),
    (0.00062356, 0.0, 0.0, 6.68368, 0.000377244, 1.02789),
    (225.205, 0.0, 0.0, 19.2132, 0.00114015, 0.00123776),
    (176.393, 0.0, 0.0, 24.433, 0.285208, 0.000448544),
    (0.0, 0.0, 0.0, 34.7791, 44.8356, 0.0),
    (0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    (0.0, 0.000868056, 0.0, 0.0, 0.0, 0.0),
    (0.0, 0.000531319, 0.0, 0.000165338, 0.0, 0.0),
    (0.0, 0.0, 0.0, 0.000417917, 0.00172908, 0.0),
    (0.0020827, 0.0, 0.0, 8.82698, 23.1924, 0.0),
    (95.108, 0.986398, 0.983438, 0.00122864, 171.267, 0.980786),
    (0.0, 0.0, 0.0, 0.000513006, 0.0, 0.000108541),
)
_SCALES = 6
_CONTRAST_FLOOR = 0.0009
SMALLEST_SIDE = 8


class Ssimulacra2:
    """Scores decoded pictures against one original, whose share of the work is done once.

    100 is for equal pictures, about 90 for visually lossless and 50 for medium quality.
    """

    def __init__(self, original: Pixels) -> None:
        self._planes = _planes(original)

    def __call__(self, decoded: Pixels) -> float:
        # As in libjxl, a picture too small for six scales takes the weights in order all the same.
        weights = np.reshape(_WEIGHTS[: len(self._planes)], (-1, 2, 3))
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
        similarity = 1 - error_variance / (first.variance + second.variance + _CONTRAST_FLOOR)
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


def _window(sigma: float = 1.5, radius: int = 5) -> NDArray[np.float64]:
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


_WINDOW = _window()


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
    for _ in range(_SCALES):
        height, width, _ = linear.shape
        if min(height, width) < SMALLEST_SIDE:
            return
        yield linear
        even = cv2.copyMakeBorder(linear, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
        linear = np.asarray(cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))


def _xyb(linear: Plane) -> tuple[Plane, Plane, Plane]:
    """Shifted and scaled so that each plane lies in about [0, 1]."""
    mixed = _OPSIN @ linear.reshape(-1, 3).T
    mixed += _OPSIN_BIAS
    np.cbrt(mixed, out=mixed)
    mixed -= _OPSIN_BIAS ** (1 / 3)
    long, medium, short = mixed.reshape(3, *linear.shape[:2])
    luma = (long + medium) / 2
    return 7 * (long - medium) + 0.42, luma + 0.01, short - luma + 0.55
