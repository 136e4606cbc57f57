"""A picture that is encoded from where it lies on a GPU."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.images.pixels import DistantPixels, Pixels
from tdnet.learned.cuda.views import View

_PIXELS_A_SAMPLE = 64  # with more samples than this allows, they are hardly less than the picture


class _HostCopy:
    """Made once, when first needed, and shared by all parts of the picture."""

    def __init__(self, view: View) -> None:
        self._view, self._lock = view, threading.Lock()
        self._pixels: Pixels | None = None

    @property
    def exists(self) -> bool:
        return self._pixels is not None

    def get(self) -> Pixels:
        with self._lock:
            if self._pixels is None:
                self._pixels = self._view.download()
            return self._pixels


class DevicePixels(DistantPixels):
    def __init__(self, view: View, copy: _HostCopy, on_host: Callable[[], Pixels]) -> None:
        self.view, self.shape = view, view.shape
        self._copy, self._on_host = copy, on_host

    @classmethod
    def of(cls, view: View) -> "DevicePixels":
        copy = _HostCopy(view)
        return cls(view, copy, copy.get)

    def __getitem__(self, key: Any) -> Pixels:
        if isinstance(key, slice) and (key.step or 1) > 1 and not self._copy.exists:
            return self.view[key,].download()
        return np.asarray(self._on_host()[key])

    def crop(self, area: tuple[slice, slice]) -> "DevicePixels":
        return DevicePixels(self.view[area], self._copy, lambda: self[area])

    def as_rgb(self) -> "DevicePixels":
        view = self.view.as_rgb()
        return DevicePixels(view, self._copy, lambda: np.broadcast_to(self[:], view.shape))

    def squares(self, corners: NDArray[np.integer], side: int) -> Pixels:
        if self._copy.exists or len(corners) * side**2 >= self.shape[0] * self.shape[1]:
            return np.stack([self[top : top + side, left : left + side] for top, left in corners])
        return self.view.squares(corners, side)

    def sample(self, kernel: str, size: int) -> Pixels | None:
        if self._copy.exists:
            return None
        room = -(-self.shape[0] * self.shape[1] // _PIXELS_A_SAMPLE)
        return self.view.sample(kernel, size, room)
