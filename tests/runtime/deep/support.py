"""Deep pictures to test with, and the standards' curves as the standards give them."""

import io

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.runtime.images.support import with_chunks
from tests.support import photo


def scene(height=64, width=96, planes=3):
    """It is a photograph from 0 to 1, with detail far below a byte's."""
    pixels = gaussian_filter(np.asarray(photo(height, width), float), (0.6, 0.6, 0))
    pixels += np.random.default_rng(0).normal(0, 0.5, pixels.shape)
    pixels = pixels if planes == 3 else pixels[..., 1:2]
    return (pixels - pixels.min()) / np.ptp(pixels)


def spread(low, high, dtype, **shape):
    values = low + scene(**shape) * (high - low)
    return (values if np.dtype(dtype).kind == "f" else np.rint(values)).astype(dtype)


def as_png(values, *chunks):
    import png  # a GPU host need not have it

    height, width, planes = values.shape
    kind = {"greyscale": planes < 3, "alpha": planes % 2 == 0, "bitdepth": 16}
    png.Writer(width, height, **kind).write(file := io.BytesIO(), values.reshape(height, -1))
    return with_chunks(file.getvalue(), *chunks)


def decibels(original, decoded, counted=...):
    """The errors count against the original's own range."""
    original, decoded = original[counted].astype(float), decoded[counted].astype(float)
    return -10 * np.log10(np.mean((original - decoded) ** 2) / np.ptp(original) ** 2 + 1e-30)


def pq_of(nits):
    power = (nits / 10_000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
