"""The project states every PSNR by this function."""

import math

import numpy as np

from tdnet.bitstream.depth import Depth
from tdnet.images.deep.values import gaps_in
from tdnet.images.pixels import BYTES, Pixels, bands, white_of


def psnr(
    original: Pixels, decoded: Pixels, alpha: Pixels | None = None, depth: Depth | None = None
) -> float:
    """It is over all colour channels of two pictures, and infinite if they are equal.

    Pixels where `alpha` is 0 cannot be seen, and do not count. With a `depth` these are values,
    which count against its range. Gaps and strays beyond it are left out.
    """
    peak = white_of(original) if depth is None else depth.high - depth.low
    total, count = 0.0, 0
    for rows in bands(original):
        with np.errstate(invalid="ignore"):  # in the gaps
            errors = (
                original[rows].astype(np.int32 if original.dtype == BYTES else float)
                - decoded[rows]
            )
        counted = None if alpha is None else alpha[rows] > 0
        if depth is not None:
            is_data = (original[rows] >= depth.low) & (original[rows] <= depth.high)
            is_data &= ~gaps_in(original[rows], depth.no_data)
            counted = is_data if counted is None else is_data & counted[..., None]
        errors = errors if counted is None else errors[counted]
        total += float(np.square(errors, out=errors).sum(dtype=float))
        count += errors.size
    return 10 * math.log10(peak**2 * count / total) if total else math.inf
