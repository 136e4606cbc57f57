"""PSNR as this project states it."""

import math

import numpy as np

from tdnet.images.pixels import Pixels, bands


def psnr(original: Pixels, decoded: Pixels, alpha: Pixels | None = None) -> float:
    """Over all colour channels of two 8-bit pictures; infinite if they are equal.

    Pixels where `alpha` is 0 cannot be seen, and do not count.
    """
    total = count = 0
    for rows in bands(original):
        errors = original[rows].astype(np.int32) - decoded[rows]
        if alpha is not None:
            errors = errors[alpha[rows] > 0]
        total += int(np.square(errors, out=errors).sum(dtype=np.int64))
        count += errors.size
    return 10 * math.log10(255**2 * count / total) if total else math.inf
