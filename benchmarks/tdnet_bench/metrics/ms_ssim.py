"""MS-SSIM as published curves use it: on each RGB channel, then averaged."""

from collections.abc import Iterator

import cv2
import numpy as np

from tdnet.images.pixels import Pixels
from tdnet.metrics.perception import BLUR_RADIUS, BLUR_SIGMA, MS_SSIM_EXPONENTS, SSIM_FLOOR
from tdnet.metrics.ssimulacra2 import Plane

_WINDOW = cv2.getGaussianKernel(2 * BLUR_RADIUS + 1, BLUR_SIGMA)
_LUMINANCE_FLOOR = 0.01**2  # added to the squared means
# The window must fit the last scale.
SMALLEST_SIDE = (2 * BLUR_RADIUS + 1) << (len(MS_SSIM_EXPONENTS) - 1)


class MsSsim:
    """Scores decoded pictures against one original, whose share of the work is done once."""

    def __init__(self, original: Pixels) -> None:
        self._channels = [
            [(plane, *_mean_and_variance(plane)) for plane in _scales(original[..., channel])]
            for channel in range(3)
        ]

    def __call__(self, decoded: Pixels) -> float:
        return float(np.mean([self._channel_score(decoded, channel) for channel in range(3)]))

    def _channel_score(self, decoded: Pixels, channel: int) -> float:
        product = 1.0
        scales = zip(
            MS_SSIM_EXPONENTS, self._channels[channel], _scales(decoded[..., channel]), strict=True
        )
        for exponent, (first, first_mean, first_variance), second in scales:
            second_mean, second_variance = _mean_and_variance(second)
            shift = np.square(first_mean - second_mean)
            error_variance = _local_mean(np.square(first - second)) - shift
            similarity = 1 - error_variance / (first_variance + second_variance + SSIM_FLOOR)
            if exponent == MS_SSIM_EXPONENTS[-1]:
                similarity *= 1 - shift / (first_mean**2 + second_mean**2 + _LUMINANCE_FLOOR)
            product *= max(float(similarity.mean()), 0) ** exponent
        return product


def _scales(channel: Pixels) -> Iterator[Plane]:
    plane = channel * np.float32(1 / 255)
    for _ in MS_SSIM_EXPONENTS:
        yield plane
        even = plane[: plane.shape[0] // 2 * 2, : plane.shape[1] // 2 * 2]
        plane = np.asarray(cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))


def _local_mean(plane: Plane) -> Plane:
    """Only where the whole window fits."""
    blurred = np.asarray(cv2.sepFilter2D(plane, -1, _WINDOW, _WINDOW))
    return blurred[BLUR_RADIUS:-BLUR_RADIUS, BLUR_RADIUS:-BLUR_RADIUS]


def _mean_and_variance(plane: Plane) -> tuple[Plane, Plane]:
    mean = _local_mean(plane)
    return mean, _local_mean(np.square(plane)) - np.square(mean)
