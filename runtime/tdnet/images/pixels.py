"""The array that a picture is, once it has been read."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Pixels: TypeAlias = NDArray[np.uint8]

_BAND_PIXELS = 1 << 19


def bands(array: NDArray[Any]) -> Iterator[slice]:
    """Runs of rows to work on in turn, which keeps a large picture's memory flat."""
    rows = max(_BAND_PIXELS // array.shape[1], 1)
    return (slice(top, top + rows) for top in range(0, len(array), rows))
