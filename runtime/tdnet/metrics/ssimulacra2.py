"""SSIMULACRA 2 (Jon Sneyers, libjxl) scores a picture, and shows where its error lies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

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
from tdnet.support.cached import cached

Plane: TypeAlias = NDArray[np.float32]

_OPSIN, _XYB = np.array(OPSIN, np.float32), np.array(XYB, np.float32)
SMALLEST_SIDE = 8


class ErrorMap(NamedTuple):
    """It maps one kind of error in one plane at one scale, with weights for its two norms."""

    values: Plane
    scale: int  # a value stands for 2^scale pixels a side
    mean_weight: float
    norm_weight: float

    def fourth_powers(self) -> Plane:
        return np.square(np.square(self.values))

    def weighted(self) -> float:
        norm = float(self.fourth_powers().mean()) ** 0.25
        return float(self.mean_weight * self.values.mean() + self.norm_weight * norm)


def blur(plane: Plane) -> Plane:
    """It applies WINDOW along both axes, and zeros outside."""
    reach = len(WINDOW) // 2
    for _ in range(2):
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(plane, ((reach, reach), (0, 0))), len(WINDOW), axis=0
        )
        plane = (windows @ WINDOW).T
    return plane


class Ssimulacra2:
    """It scores decoded pictures against one original, whose share of the work is done once.

    100 is for equal pictures, about 90 for visually lossless and 50 for medium quality. A caller
    that has a quicker `blur` may give it.
    """

    def __init__(self, original: Pixels, blur: Callable[[Plane], Plane] = blur) -> None:
        self._blur = blur
        self._planes = self._planes_of(original)

    def __call__(self, decoded: Pixels) -> float:
        total = 0.9562383 * self.error(decoded)
        total = 2.3267656 * total - 0.020884521 * total**2 + 6.2484966e-05 * total**3
        return float(100 - 10 * max(total, 0) ** 0.62763365)

    def error(self, decoded: Pixels) -> float:
        """The score is a curve of this weighted sum."""
        return sum(found.weighted() for found in self.error_maps(decoded))

    def error_maps(self, decoded: Pixels) -> Iterator[ErrorMap]:
        # As in libjxl, a picture too small for six scales takes the weights in order all the same.
        weights = np.reshape(SSIMULACRA_WEIGHTS[: len(self._planes)], (-1, 2, 3))
        for first, second, row in zip(self._planes, self._planes_of(decoded), weights, strict=True):
            structure, added, lost = row.T.tolist()
            if any(structure):
                errors = self._structure_errors(first, second)
                yield ErrorMap(np.maximum(errors, 0), first.scale, *structure)
            if any(added) or any(lost):
                change = second.edges / first.edges - 1
                yield ErrorMap(np.maximum(change, 0), first.scale, *added)
                yield ErrorMap(np.maximum(-change, 0), first.scale, *lost)

    def _structure_errors(self, first: "_Statistics", second: "_Statistics") -> Plane:
        shift = np.square(first.mean - second.mean)
        # 2 cov / (var + var), in the form that keeps its precision for nearly equal planes.
        error_variance = self._blur(np.square(first.values - second.values)) - shift
        similarity = 1 - error_variance / (first.variance + second.variance + SSIM_FLOOR)
        return np.asarray(1 - (1 - shift) * similarity, np.float32)

    def _planes_of(self, pixels: Pixels) -> list["_Statistics"]:
        """They come in the order of the weights: all scales of X, then of Y, then of B."""
        scales = [_xyb(linear) for linear in _linear_scales(pixels)]
        return [
            _Statistics(planes[index], scale, self._blur)
            for index in range(3)
            for scale, planes in enumerate(scales)
        ]


class _Statistics:
    """Many weights are zero, so each of a plane's local statistics is made only if it is used."""

    def __init__(self, values: Plane, scale: int, blur: Callable[[Plane], Plane]) -> None:
        self.values, self.scale, self._blur = values, scale, blur

    @cached
    def mean(self) -> Plane:
        return self._blur(self.values)

    @cached
    def variance(self) -> Plane:
        return self._blur(np.square(self.values)) - np.square(self.mean)

    @cached
    def edges(self) -> Plane:
        return np.asarray(np.abs(self.values - self.mean) + 1)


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


WINDOW = _window(BLUR_SIGMA, BLUR_RADIUS).astype(np.float32)


def _linear_scales(pixels: Pixels) -> Iterator[Plane]:
    levels = np.arange(256) / 255 if pixels.dtype == BYTES else pixels
    light = np.where(levels > 0.04045, ((levels + 0.055) / 1.055) ** 2.4, levels / 12.92)
    linear = light.astype(np.float32)[pixels] if pixels.dtype == BYTES else light
    for _ in range(SSIMULACRA_SCALES):
        height, width, _ = linear.shape
        if min(height, width) < SMALLEST_SIDE:
            return
        yield linear
        even = np.pad(linear, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
        rows = even[::2] + even[1::2]
        linear = np.asarray((rows[:, ::2] + rows[:, 1::2]) / 4, np.float32)


def _xyb(linear: Plane) -> Plane:
    """The planes are (3, height, width), shifted and scaled to about [0, 1]."""
    mixed = _OPSIN @ linear.reshape(-1, 3).T
    mixed += OPSIN_BIAS
    np.cbrt(mixed, out=mixed)
    mixed -= OPSIN_BIAS ** (1 / 3)
    planes = _XYB @ mixed + np.array(XYB_OFFSETS, np.float32)[:, None]
    return np.asarray(planes).reshape(3, *linear.shape[:2])
