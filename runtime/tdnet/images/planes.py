"""Planes are pixels together with where they lie, so that one piece of code serves every device."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, final

import numpy as np

from tdnet.images.pixels import BYTES, SIGNAL, Pixels
from tdnet_kernels import _native

if TYPE_CHECKING:
    from tdnet_kernels.tucker.colours import ColourMap


class Planes(ABC):
    """They are a view of memory, and no NumPy array: only `to_host` and `write` cross the bus.

    Planes of a signal are only cut, seen as RGB, read, written, and filled by a learned coder.
    """

    shape: tuple[int, ...]  # height, width, planes
    dtype: np.dtype[Any] = BYTES  # or SIGNAL

    @property
    def gpu(self) -> int | None:
        """It is None on the host."""
        return None

    @abstractmethod
    def __getitem__(self, cuts: tuple[slice, ...]) -> Self:
        """The part shares this memory."""

    @abstractmethod
    def as_rgb(self) -> "Planes":
        """A grey plane is seen three times over."""

    @abstractmethod
    def to_host(self) -> Pixels:
        """The array is a copy unless the planes were on the host already."""

    @abstractmethod
    def write(self, pixels: Pixels) -> None:
        """They have this shape. A single plane also takes RGB, of which it keeps the grey."""

    @abstractmethod
    def fill(self, level: int) -> None: ...

    @abstractmethod
    def lay_over(self, rgba: Pixels) -> None:
        """These are blended in by their alpha. A single plane takes their green."""

    @abstractmethod
    def map_colours(self, colours: "ColourMap") -> None: ...

    @abstractmethod
    def beside(self, shapes: Sequence[tuple[int, ...]]) -> Sequence[Self]:
        """These new planes are packed, and lie on the same device."""

    @abstractmethod
    def resize(self, pairs: Sequence[tuple[Self, Self]]) -> None:
        """Each source on this device fills its target within a level of Pillow's BILINEAR.

        The targets are packed RGB, and have one size.
        """


@final
class HostPlanes(Planes):
    def __init__(self, pixels: Pixels) -> None:
        self._pixels, self.shape, self.dtype = pixels, pixels.shape, pixels.dtype

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype[Any] = BYTES) -> "HostPlanes":
        return cls(np.empty(shape, dtype))

    def __getitem__(self, cuts: tuple[slice, ...]) -> "HostPlanes":
        return HostPlanes(self._pixels[cuts])

    def as_rgb(self) -> "HostPlanes":
        if self.shape[2] == 3:
            return self
        return HostPlanes(np.broadcast_to(self._pixels, (*self.shape[:2], 3)))

    def to_host(self) -> Pixels:
        return self._pixels

    def write(self, pixels: Pixels) -> None:
        planes, size = self.shape[2], self.dtype.itemsize
        if planes < pixels.shape[2] and self.dtype == SIGNAL:
            self._pixels[..., 0] = (pixels[..., 0] + pixels[..., 1] + pixels[..., 2]) / 3
        elif planes < pixels.shape[2]:
            total = pixels[..., 0].astype(np.uint16) + pixels[..., 1] + pixels[..., 2]
            self._pixels[..., 0] = (total + 1) // 3
        elif pixels.strides[1:] == self._pixels.strides[1:] == (planes * size, size):
            self._pixels[:] = pixels
        else:  # NumPy would start a loop for each pixel
            for plane in range(planes):
                self._pixels[..., plane] = pixels[..., plane]

    def fill(self, level: int) -> None:
        self._pixels[:] = level

    def lay_over(self, rgba: Pixels) -> None:
        _native.blend_over(rgba, self._pixels)

    def map_colours(self, colours: "ColourMap") -> None:
        colours.apply(self._pixels, out=self._pixels)

    def beside(self, shapes: Sequence[tuple[int, ...]]) -> list["HostPlanes"]:
        return [self.empty(shape) for shape in shapes]

    def resize(self, pairs: Sequence[tuple["HostPlanes", "HostPlanes"]]) -> None:
        for source, target in pairs:
            _native.resize(source._pixels, target._pixels)
