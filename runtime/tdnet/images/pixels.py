"""The array that a picture is, once it has been read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile

from tdnet.support.threads import Workers

Pixels: TypeAlias = NDArray[np.uint8]

_BAND_PIXELS = 1 << 19


class DistantPixels(ABC):
    """Takes the place of the Pixels of a picture on a device, so that few of them cross the bus.

    Indexing gives NumPy arrays. Every nth row is fetched alone, and any other index fetches the
    whole picture, once. The methods are the other ways to get by with less.
    """

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: object, **__: object) -> Pixels:
        return self[:]

    @abstractmethod
    def __getitem__(self, key: Any) -> Pixels: ...

    @abstractmethod
    def crop(self, area: tuple[slice, slice]) -> "DistantPixels": ...

    @abstractmethod
    def as_rgb(self) -> "DistantPixels": ...

    @abstractmethod
    def squares(self, corners: NDArray[np.integer], side: int) -> Pixels:
        """(count, side, side, planes), for corners shaped (count, 2): a top and a left."""

    @abstractmethod
    def sample(self, kernel: str, size: int) -> Pixels | None:
        """(count, size) bytes for `exact.samples`, or None if the host had better take them."""


def cropped(pixels: Pixels, area: tuple[slice, slice]) -> Pixels:
    """Distant pixels stay distant."""
    return cast(Pixels, pixels.crop(area)) if isinstance(pixels, DistantPixels) else pixels[area]


def bands(array: NDArray[Any]) -> Iterator[slice]:
    """Runs of rows to work on in turn, which keeps a large picture's memory flat."""
    rows = max(_BAND_PIXELS // array.shape[1], 1)
    return (slice(top, top + rows) for top in range(0, len(array), rows))


def rgb_image(rgb: Pixels, workers: Workers) -> Image.Image:
    """Pillow needs its own copy, of four bytes a pixel. The threads share a large picture's."""
    height, width, _ = rgb.shape
    image = Image.new("RGB", (width, height), None)  # fromarray would first clear it
    parts = list(bands(rgb))
    left = iter(parts)

    def copy() -> None:
        writer = ImageFile.PyDecoder("RGB")
        for rows in left:
            writer.setimage(image.im, (0, rows.start, width, min(rows.stop, height)))
            writer.set_as_raw(cast(bytes, np.ascontiguousarray(rgb[rows]).data))

    workers.together(copy, len(parts))
    return image
