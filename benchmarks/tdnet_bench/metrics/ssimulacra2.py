"""SSIMULACRA 2 (Jon Sneyers, libjxl), fast enough to score thousands of pictures.

The constants are those of the metric's definition. Its recursive Gaussian is a plain one here.
"""

import cv2
import numpy as np

from tdnet.images.colour import Pixels
from tdnet_bench.metrics.ms_ssim import Plane, gaussian_blur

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


def ssimulacra2(original: Pixels, decoded: Pixels) -> float:
    """100 for equal pictures, about 90 for visually lossless, 50 for medium quality."""
    pair = [_linear(original), _linear(decoded)]
    errors: list[list[list[float]]] = []  # (scales, 3 planes, 6)
    while len(errors) < _SCALES and min(pair[0].shape[:2]) >= 8:
        errors.append([_errors(*planes) for planes in zip(*map(_xyb, pair), strict=True)])
        pair = [_halved(picture) for picture in pair]
    by_plane = np.reshape(errors, (-1, 3, 6)).transpose(1, 0, 2).ravel()
    # As in libjxl, a picture too small for all six scales takes the weights in order all the same.
    total = 0.9562383 * float(by_plane @ np.ravel(_WEIGHTS)[: len(by_plane)])
    total = 2.3267656 * total - 0.020884521 * total**2 + 6.2484966e-05 * total**3
    return float(100 - 10 * max(total, 0) ** 0.62763365)


def _linear(pixels: Pixels) -> Plane:
    levels = np.arange(256) / 255
    table = np.where(levels > 0.04045, ((levels + 0.055) / 1.055) ** 2.4, levels / 12.92)
    return table.astype(np.float32)[pixels]


def _xyb(linear: Plane) -> tuple[Plane, Plane, Plane]:
    """Shifted and scaled so that each plane lies in about [0, 1]."""
    mixed = _OPSIN @ linear.reshape(-1, 3).T + _OPSIN_BIAS
    long, medium, short = np.cbrt(mixed).reshape(3, *linear.shape[:2]) - _OPSIN_BIAS ** (1 / 3)
    luma = (long + medium) / 2
    return 7 * (long - medium) + 0.42, luma + 0.01, short - luma + 0.55


def _halved(picture: Plane) -> Plane:
    height, width, _ = picture.shape
    even = np.pad(picture, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
    return np.asarray(cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))


def _errors(first: Plane, second: Plane) -> list[float]:
    first_mean, second_mean = gaussian_blur(first), gaussian_blur(second)
    spread = gaussian_blur(first * first + second * second) - first_mean**2 - second_mean**2
    shift = (first_mean - second_mean) ** 2
    # 2 cov / (var + var), in the form that keeps its precision when the planes are nearly equal.
    structure = 1 - (gaussian_blur((first - second) ** 2) - shift) / (spread + 0.0009)
    edges = (1 + np.abs(second - second_mean)) / (1 + np.abs(first - first_mean)) - 1
    maps = [np.maximum(error, 0) for error in (1 - (1 - shift) * structure, edges, -edges)]
    means = [float(error.mean()) for error in maps]
    return means + [float(np.square(np.square(error)).mean()) ** 0.25 for error in maps]
