"""Samples of a picture that are chosen by their own values, so a copy is chosen wherever it lies.

Each has a twin in pixels.cu, for a picture that stays on a GPU.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tdnet.exact.neighbours import green_of
from tdnet.images.pixels import DistantPixels, Pixels

SPACING = 256  # pixels for each that is chosen, since a hash is one byte
BUSY = 4  # levels between neighbours, from which on a word is seldom repeated by chance
_MARK = 53  # the value of the hash that chooses
_PATCH = 5  # pixels a side: 4 x 4, and those above and to the left that predict them
_WORD = 8  # bytes


class Sampler:
    """For a picture of at least 8 x 8 pixels. The samples come in no fixed order."""

    def __init__(self, pixels: Pixels) -> None:
        self._pixels = pixels
        _, self._width, self._planes = pixels.shape

    def patches(self) -> Pixels:
        """(count, 5, 5, planes), chosen by the differences both ways, which ignore any slope."""
        found = self._from_device("sample_patches", _PATCH**2 * self._planes)
        if found is None:
            width = self._width
            hashes = np.diff(self._green[width:] - self._green[:-width])
            for distance, factor in ((1, 29), (2, 75), (width, 43), (2 * width, 109)):
                hashes = hashes[:-distance] * np.uint8(factor) + hashes[distance:]
            found = self._bytes_at(self._chosen(hashes, _PATCH), _PATCH, _PATCH * self._planes)
        return found.reshape(-1, _PATCH, _PATCH, self._planes)

    def busy_words(self) -> NDArray[np.uint64]:
        """Each is the first eight bytes of a run of pixels."""
        found = self._from_device("sample_words", _WORD)
        if found is None:
            green = self._green
            places = self._chosen(green[:-1] * np.uint8(29) + green[1:], _WORD)
            is_busy = np.abs(green[places].astype(np.int16) - green[places + 1]) >= BUSY
            found = self._bytes_at(places[is_busy], 1, _WORD)
        return np.frombuffer(found.tobytes(), "<u8")

    def _from_device(self, kernel: str, size: int) -> Pixels | None:
        pixels = self._pixels
        return pixels.sample(kernel, size) if isinstance(pixels, DistantPixels) else None

    @cached_property
    def _green(self) -> Pixels:
        """Row after row."""
        return green_of(self._pixels).flatten()

    def _chosen(self, hashes: Pixels, span: int) -> NDArray[np.intp]:
        """Those that have `span` pixels left in their row."""
        places = np.flatnonzero(hashes == _MARK)
        return np.asarray(places[places % self._width <= self._width - span])

    def _bytes_at(self, places: NDArray[np.intp], rows: int, length: int) -> Pixels:
        windows = sliding_window_view(
            self._pixels[:].reshape(len(self._pixels), -1), (rows, length)
        )
        return np.asarray(windows[places // self._width, places % self._width * self._planes])
