"""On the host, pixels are a NumPy array shaped (height, width, planes)."""

from collections.abc import Iterator
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile

from tdnet.support.threads import Workers

Pixels: TypeAlias = NDArray[Any]  # bytes, or a deep picture's signal
BYTES, SIGNAL = np.dtype(np.uint8), np.dtype(np.float32)  # the signal's 1 is the bytes' 255

_BAND_PIXELS = 1 << 19


def white_of(pixels: Pixels) -> int:
    return 1 if pixels.dtype == SIGNAL else 255


def bands(array: NDArray[Any], pixels: int = _BAND_PIXELS) -> Iterator[slice]:
    """Working on these runs of rows in turn keeps a large picture's memory flat."""
    rows = max(pixels // array.shape[1], 1)
    return (slice(top, top + rows) for top in range(0, len(array), rows))


def pad_into(target: Pixels, pixels: Pixels) -> None:
    """Past the right and bottom edges of `pixels`, the last pixel repeats."""
    height, width, _ = pixels.shape
    target[:height, :width] = pixels
    target[:height, width:] = pixels[:, -1:]
    target[height:] = target[height - 1]


def as_image(pixels: Pixels, mode: str, workers: Workers) -> Image.Image:
    """Pillow needs its own copy, of four bytes a pixel. The threads share a large picture's."""
    height, width, _ = pixels.shape
    image = Image.new(mode, (width, height), None)  # fromarray would first clear it
    if height * width <= _BAND_PIXELS:
        image.frombytes(cast(bytes, np.ascontiguousarray(pixels).data))
        return image
    parts = list(bands(pixels))
    left = iter(parts)

    def copy() -> None:
        writer = ImageFile.PyDecoder(mode)
        for rows in left:
            writer.setimage(image.im, (0, rows.start, width, min(rows.stop, height)))
            writer.set_as_raw(cast(bytes, np.ascontiguousarray(pixels[rows]).data))

    workers.together(copy, len(parts))
    return image
