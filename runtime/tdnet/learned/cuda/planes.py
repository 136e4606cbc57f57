"""Planes in a GPU's memory are moved by small kernels, and cross the bus in pinned bands."""

import math
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, final

import numpy as np

from tdnet.errors import TDNetError
from tdnet.images.pixels import BYTES, Pixels
from tdnet.images.planes import Planes
from tdnet.learned.cuda.cubins import cubin
from tdnet.learned.cuda.device import Device
from tdnet.support import forks
from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.resize import CROP, RESIZE_SIGNATURES, queue_resize, resize_source
from tdnet_kernels.tucker.colours import MAP_BITS, ColourMap

_STAGED_BYTES = 4 << 20
_VIEW = "Pqqqqqqq"  # the fields of a `View` in pixels.cu
_COPIES = dict.fromkeys(("copy_pixels", "copy_as_grey", "copy_masked"), 2 * _VIEW)
_KERNELS = _COPIES | {"map_colours": _VIEW + 13 * "i"}


@final
@dataclass(frozen=True)
class DevicePlanes(Planes):
    """They may have any strides. All methods but `queue` return when their work is done."""

    device: Device
    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes
    owner: object = None  # keeps the memory alive
    dtype: np.dtype[Any] = BYTES

    @classmethod
    def packed(
        cls,
        device: Device,
        address: int,
        shape: tuple[int, ...],
        owner: object = None,
        dtype: np.dtype[Any] = BYTES,
    ) -> "DevicePlanes":
        size = dtype.itemsize
        strides = shape[1] * shape[2] * size, shape[2] * size, size
        return cls(device, address, shape, strides, owner, dtype)

    @classmethod
    def empty(
        cls, device: Device, shape: tuple[int, ...], dtype: np.dtype[Any] = BYTES
    ) -> "DevicePlanes":
        allocation = _Allocation(device, math.prod(shape) * dtype.itemsize)
        return cls.packed(device, allocation.address, shape, allocation, dtype)

    @property
    def gpu(self) -> int:
        return self.device.index

    def __getitem__(self, cuts: tuple[slice, ...]) -> "DevicePlanes":
        address, shape, strides = self.address, list(self.shape), list(self.strides)
        for axis, cut in enumerate(cuts):
            kept = range(shape[axis])[cut]
            address += kept.start * strides[axis]
            shape[axis], strides[axis] = len(kept), kept.step * strides[axis]
        return DevicePlanes(
            self.device, address, tuple(shape), tuple(strides), self.owner, self.dtype
        )

    def as_rgb(self) -> "DevicePlanes":
        if self.shape[2] == 3:
            return self
        return replace(self, shape=(*self.shape[:2], 3), strides=(*self.strides[:2], 0))

    def to_host(self) -> Pixels:
        pixels = np.empty(self.shape, self.dtype)
        with transfers_of(self.device) as transfers:
            for rows in _bands(pixels):
                staged = transfers.stage(pixels[rows])
                self[rows,].queue("copy_pixels", staged, transfers.stream)
                pixels[rows] = transfers.fetch()
        return pixels

    def write(self, pixels: Pixels) -> None:
        self._send("copy_as_grey" if self.shape[2] < pixels.shape[2] else "copy_pixels", pixels)

    def fill(self, level: int) -> None:
        with transfers_of(self.device) as transfers:  # a copy repeats its source's last pixel
            pixel = transfers.send(np.full((1, 1, self.shape[2]), level, self.dtype))
            pixel.queue("copy_pixels", self, transfers.stream)
            transfers.wait()

    def lay_over(self, rgba: Pixels) -> None:
        pixels = rgba[..., 1::2] if self.shape[2] == 1 else rgba
        if rgba[..., 3].min() == 255:
            self.write(pixels[..., :-1])
        elif len(rows := np.flatnonzero(rgba[..., 3].any(axis=1))):  # only those cross the bus
            held = np.s_[rows[0] : rows[-1] + 1]
            self[held,]._send("copy_masked", pixels[held])

    def map_colours(self, colours: ColourMap) -> None:
        numbers = (*colours.matrix.ravel().tolist(), *colours.bias.tolist(), MAP_BITS)
        with transfers_of(self.device) as transfers:
            grid, fields = (self.shape[0], 1, 1), self._fields()
            transfers.kernels.launch("map_colours", grid, transfers.stream, *fields, *numbers)
            transfers.wait()

    def beside(self, shapes: Sequence[tuple[int, ...]]) -> list["DevicePlanes"]:
        """They share one allocation, since each one waits for the device when it is freed."""
        *starts, size = accumulate(map(math.prod, shapes), initial=0)
        memory = _Allocation(self.device, size)
        return [
            self.packed(self.device, memory.address + start, shape, memory)
            for start, shape in zip(starts, shapes, strict=True)
        ]

    def resize(self, pairs: Sequence[tuple["DevicePlanes", "DevicePlanes"]]) -> None:
        rows = [(s.address, s.as_rgb().strides, s.shape[:2], target.address) for s, target in pairs]
        height, width, _ = pairs[0][1].shape
        with transfers_of(self.device) as transfers:
            kernels, stream, table = transfers.resizer, transfers.stream, transfers.buffer
            queue_resize(kernels, stream, table, np.array(rows, CROP), (height, width))
            transfers.wait()

    def copy(self) -> "DevicePlanes":
        twin = self.empty(self.device, self.shape, self.dtype)
        with transfers_of(self.device) as transfers:
            self.queue("copy_pixels", twin, transfers.stream)
            transfers.wait()
        return twin

    def queue(self, kernel: str, target: "DevicePlanes", stream: Any) -> None:
        """The kernel is one of the copies in pixels.cu. The CUDA context must be current."""
        grid, fields = (target.shape[0], 1, 1), (*self._fields(), *target._fields())
        _transfers_on(self.device).kernels.launch(kernel, grid, stream, *fields)

    def _fields(self) -> tuple[int, ...]:
        return self.address, *self.shape, *self.strides, self.dtype.itemsize

    def _send(self, kernel: str, pixels: Pixels) -> None:
        with transfers_of(self.device) as transfers:
            for rows in _bands(pixels):
                staged = transfers.send(pixels[rows].astype(self.dtype, copy=False))
                staged.queue(kernel, self[rows,], transfers.stream)
                transfers.wait()


class _Allocation:
    def __init__(self, device: Device, size: int) -> None:
        with device.current():
            memory = device.driver.mem_alloc(size)
        self.address = int(memory)
        weakref.finalize(self, _free, device, memory, os.getpid())


def _free(device: Device, memory: Any, process: int) -> None:
    if os.getpid() != process:
        forks.abandon(memory)
        return
    with suppress(TDNetError), device.current():
        memory.free()


def _bands(pixels: Pixels) -> Iterator[slice]:
    rows = max(_STAGED_BYTES // pixels[0].nbytes, 1)
    return (slice(top, top + rows) for top in range(0, len(pixels), rows))


class Transfers:
    """A card's transfers have its pixel kernels, a stream and a little pinned memory."""

    def __init__(self, device: Device) -> None:
        # These import pycuda, which Device has shown to work.
        from tdnet_kernels.cuda.launcher import Module
        from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream, wait_for

        self.kernels = Module(cubin("pixels", compiler.pixel_source, device), _KERNELS)
        self.resizer = Module(cubin("resize", resize_source, device), RESIZE_SIGNATURES)
        self.lock, self.stream = threading.Lock(), new_stream()
        self.buffer = MirroredBuffer(self.stream)
        self._device, self._wait_for = device, wait_for
        self.buffer.reserve((_STAGED_BYTES,), np.uint8)  # growing later would wait for the device

    def stage(self, like: Pixels) -> DevicePlanes:
        """`fetch` brings these planes over."""
        self.buffer.reserve(like.shape, like.dtype)
        return DevicePlanes.packed(self._device, self.buffer.address, like.shape, dtype=like.dtype)

    def fetch(self) -> Pixels:
        """The array is valid until the next transfer."""
        self.buffer.download()
        self.wait()
        return self.buffer.host

    def send(self, pixels: Pixels) -> DevicePlanes:
        staged = self.stage(pixels)
        self.buffer.host[:] = pixels
        self.buffer.upload()
        return staged

    def wait(self) -> None:
        self._wait_for(self.stream)


_transfers: dict[int, Transfers] = {}


def _transfers_on(device: Device) -> Transfers:
    if device.index not in _transfers:
        made = Transfers(device)
        forks.abandon(made)  # arrays outlive any Codec, so this is kept for good
        _transfers.setdefault(device.index, made)
    return _transfers[device.index]


@contextmanager
def transfers_of(device: Device) -> Iterator[Transfers]:
    with device.current(), (transfers := _transfers_on(device)).lock:
        yield transfers
