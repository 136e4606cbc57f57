"""A quick look at a picture spares a photograph all the exact layer's other work."""

from tdnet.images.pixels import Pixels
from tdnet_kernels import _native

_ROW_SPACING = 13  # a prime, so that it is in step with few patterns
_LEAST_ROWS, _LEAST_COLUMNS = 12, 8


def has_graphics(pixels: Pixels) -> bool:
    """It says whether it is worth searching for pixels to code exactly."""
    if pixels.shape[1] < _LEAST_COLUMNS:
        return False
    return _native.finds_graphics(pixels[:: min(_ROW_SPACING, (len(pixels) // _LEAST_ROWS) | 1)])
