"""SSIMULACRA 2 (Jon Sneyers, libjxl) scores a picture, and shows where its error lies."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tdnet.images.pixels import BYTES, Pixels
from tdnet.metrics.perception import (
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
from tdnet_kernels import _native

Plane: TypeAlias = NDArray[np.float32]

SMALLEST_SIDE = 8
_BLOCK = 8  # pixels a side, over which errors are added up
_CONES = [(*row, OPSIN_BIAS) for row in OPSIN]
_TO_XYB = [
    (*row, offset - sum(row) * OPSIN_BIAS ** (1 / 3))
    for row, offset in zip(XYB, XYB_OFFSETS, strict=True)
]
_LEAST_WEIGHT = 0.003  # the planes that have none above it move a score by less than 0.001
_BAND_FLOOR = 0.014**2


class PlaneErrors(NamedTuple):
    """The errors of one plane at one scale are added up by blocks, of at least one value."""

    plane: int  # X, Y or B
    scale: int  # a value stands for 2^scale pixels a side
    area: int  # in values
    weights: NDArray[np.float64]  # (2, 3): of each kind of error's mean, and of its 4-norm
    sums: Plane  # (2, 3, rows, columns): of each kind of error, and of its fourth power
    # No part of the score: the squared error of the scale's own detail, over the variance there.
    masked: Plane

    def weighted(self) -> float:
        means, fourths = self.sums.sum(axis=(2, 3)) / self.area
        return float(self.weights[0] @ means + self.weights[1] @ fourths**0.25)

    def slopes(self) -> NDArray[np.float64]:
        """`weighted` grows by so much for a unit more in each of the sums."""
        fourths = self.sums[1].sum(axis=(1, 2)) / self.area + 1e-20
        return np.divide([self.weights[0], self.weights[1] * fourths**-0.75 / 4], self.area)


class Ssimulacra2:
    """It scores decoded pictures against one original, whose share of the work is done once.

    100 is for equal pictures, about 90 for visually lossless and 50 for medium quality.
    """

    def __init__(self, original: Pixels) -> None:
        self._scales = [*_xyb_scales(original)]

    def __call__(self, decoded: Pixels) -> float:
        total = 0.9562383 * self.error(decoded)
        total = 2.3267656 * total - 0.020884521 * total**2 + 6.2484966e-05 * total**3
        return float(100 - 10 * max(total, 0) ** 0.62763365)

    def error(self, decoded: Pixels) -> float:
        """The score is a curve of this weighted sum."""
        return sum(found.weighted() for found in self.errors(decoded))

    def errors(self, decoded: Pixels) -> Iterator[PlaneErrors]:
        # As in libjxl, a picture too small for six scales takes the weights in order all the same.
        weights = np.reshape(SSIMULACRA_WEIGHTS[: 3 * len(self._scales)], (3, -1, 2, 3))
        for scale, pair in enumerate(zip(self._scales, _xyb_scales(decoded), strict=True)):
            block = max(_BLOCK >> scale, 1)
            for plane, (first, second) in enumerate(zip(*pair, strict=True)):
                if weights[plane, scale].max() > _LEAST_WEIGHT:
                    sums = np.empty((7, *(-(-side // block) for side in first.shape)), np.float32)
                    floors = SSIM_FLOOR, _BAND_FLOOR
                    _native.write_error_sums(first, second, _WINDOW, floors, block, sums)
                    own = sums[:6].reshape(2, 3, *sums.shape[1:])
                    yield PlaneErrors(plane, scale, first.size, weights[plane, scale], own, sums[6])


def _window(sigma: float, radius: int) -> NDArray[np.float64]:
    """This is the impulse response of the metric's recursive Gaussian (Charalampidis, 2016).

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


def _linear_light(levels: NDArray[Any]) -> Plane:
    light = np.where(levels > 0.04045, ((levels + 0.055) / 1.055) ** 2.4, levels / 12.92)
    return np.ascontiguousarray(light, np.float32)


_WINDOW = _window(BLUR_SIGMA, BLUR_RADIUS).tolist()
_LIGHT_OF_BYTES = _linear_light(np.arange(256) / 255)


def _xyb_scales(pixels: Pixels) -> Iterator[Plane]:
    """Each is (3, height, width), shifted and scaled to about [0, 1]."""
    if pixels.dtype == BYTES:
        planes = np.empty((3, *pixels.shape[:2]), np.float32)
        _native.write_light(np.ascontiguousarray(pixels), _LIGHT_OF_BYTES, planes)
    else:
        planes = _linear_light(pixels.transpose(2, 0, 1))
    for _ in range(SSIMULACRA_SCALES):
        _, height, width = planes.shape
        if min(height, width) < SMALLEST_SIDE:
            return
        half = np.empty((3, -(-height // 2), -(-width // 2)), np.float32)
        _native.write_xyb(planes, _CONES, _TO_XYB, half)
        yield planes
        planes = half
