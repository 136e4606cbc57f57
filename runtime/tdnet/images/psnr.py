"""PSNR as this project states it."""

import math

import numpy as np

from tdnet.images.colour import Pixels


def psnr(original: Pixels, decoded: Pixels) -> float:
    """Over all colour channels of two 8-bit pictures; infinite if they are equal."""
    total = 0
    for top in range(0, len(original), 256):  # in bands, to keep a large picture's memory flat
        errors = original[top : top + 256].astype(np.int32) - decoded[top : top + 256]
        total += int(np.square(errors, out=errors).sum(dtype=np.int64))
    return 10 * math.log10(255**2 * original.size / total) if total else math.inf
