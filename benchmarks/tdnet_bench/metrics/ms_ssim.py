"""MS-SSIM as published curves use it: on each RGB channel, then averaged."""

from typing import TypeAlias

import cv2
import numpy as np
from numpy.typing import NDArray

from tdnet.images.colour import Pixels

Plane: TypeAlias = NDArray[np.float32]

_RADIUS = 5
_WINDOW = cv2.getGaussianKernel(2 * _RADIUS + 1, 1.5)
_EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)  # Wang, Simoncelli and Bovik, 2003


def gaussian_blur(plane: Plane) -> Plane:
    """Sigma 1.5, with zeros outside."""
    return np.asarray(cv2.sepFilter2D(plane, -1, _WINDOW, _WINDOW, borderType=cv2.BORDER_CONSTANT))


def ms_ssim(original: Pixels, decoded: Pixels) -> float | None:
    """None for a picture that is too small for five scales."""
    if min(original.shape[:2]) < (2 * _RADIUS + 1) << (len(_EXPONENTS) - 1):
        return None
    first, second = (
        picture.astype(np.float32) / np.float32(255) for picture in (original, decoded)
    )
    return float(
        np.mean([_plane_ms_ssim(first[..., c].copy(), second[..., c].copy()) for c in range(3)])
    )


def _plane_ms_ssim(first: Plane, second: Plane) -> float:
    def local(plane: Plane) -> Plane:
        return gaussian_blur(plane)[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]

    product = 1.0
    for exponent in _EXPONENTS:
        first_mean, second_mean = local(first), local(second)
        shift, power = (first_mean - second_mean) ** 2, first_mean**2 + second_mean**2
        spread = local(first * first + second * second) - power
        similarity = 1 - (local((first - second) ** 2) - shift) / (spread + 0.03**2)
        if exponent == _EXPONENTS[-1]:
            similarity = similarity * (1 - shift / (power + 0.01**2))
        product *= max(float(similarity.mean()), 0) ** exponent
        first, second = _halved(first), _halved(second)
    return product


def _halved(plane: Plane) -> Plane:
    even = plane[: plane.shape[0] // 2 * 2, : plane.shape[1] // 2 * 2]
    return (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / np.float32(4)
