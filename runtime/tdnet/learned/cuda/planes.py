"""Planes in a GPU's memory are moved by small kernels, and cross the bus in pinned bands."""

import math
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.images.planes import Planes
from tdnet.learned.cuda.cubins import cubin
from tdnet.learned.cuda.device import Device
from tdnet.support import forks
from tdnet_kernels.cuda import compiler

_STAGED_BYTES = 4 << 20
# Each takes the fields of two of pixels.cu's views.
_KERNELS = dict.fromkeys(("copy_pixels", "copy_as_grey", "copy_masked"), 2 * "Pqqqqqq")


@dataclass(frozen=True)
class DevicePlanes(Planes):
    """They may have any strides. All methods but `queue` return when their work is done."""

    device: Device
    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    owner: object = None  # keeps the memory alive

    @classmethod
    def packed(
        cls, device: Device, address: int, shape: tuple[int, ...], owner: object = None
    ) -> "DevicePlanes":
        return cls(device, address, shape, (shape[1] * shape[2], shape[2], 1), owner)

    @classmethod
    def empty(cls, device: Device, shape: tuple[int, ...]) -> "DevicePlanes":
        allocation = _Allocation(device, math.prod(shape))
        return cls.packed(device, allocation.address, shape, allocation)

    @property
    def gpu(self) -> int:
        return self.device.index

    def __getitem__(self, cuts: tuple[slice, ...]) -> "DevicePlanes":
        address, shape, strides = self.address, list(self.shape), list(self.strides)
        for axis, cut in enumerate(cuts):
            kept = range(shape[axis])[cut]
            address += kept.start * strides[axis]
            shape[axis], strides[axis] = len(kept), kept.step * strides[axis]
        return DevicePlanes(self.device, address, tuple(shape), tuple(strides), self.owner)

    def as_rgb(self) -> "DevicePlanes":
        if self.shape[2] == 3:
            return self
        return replace(self, shape=(*self.shape[:2], 3), strides=(*self.strides[:2], 0))

    def to_host(self) -> Pixels:
        pixels = np.empty(self.shape, self.dtype)
        with transfers_of(self.device) as transfers:
            for rows in _bands(self.shape):
                staged = transfers.stage(pixels[rows].shape)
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

    def copy(self) -> "DevicePlanes":
        twin = self.empty(self.device, self.shape)
        with transfers_of(self.device) as transfers:
            self.queue("copy_pixels", twin, transfers.stream)
            transfers.wait()
        return twin

    def queue(self, kernel: str, target: "DevicePlanes", stream: Any) -> None:
        """The kernel is one of the copies in pixels.cu. The CUDA context must be current."""
        fields = [
            field for each in (self, target) for field in (each.address, *each.shape, *each.strides)
        ]
        _transfers_on(self.device).launch(kernel, (target.shape[0], 1, 1), stream, *fields)

    def _send(self, kernel: str, pixels: Pixels) -> None:
        with transfers_of(self.device) as transfers:
            for rows in _bands(pixels.shape):
                transfers.send(pixels[rows]).queue(kernel, self[rows,], transfers.stream)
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


def _bands(shape: tuple[int, ...]) -> Iterator[slice]:
    rows = max(_STAGED_BYTES // (shape[1] * shape[2]), 1)
    return (slice(top, top + rows) for top in range(0, shape[0], rows))


class Transfers:
    """A card's transfers have its pixel kernels, a stream and a little pinned memory."""

    def __init__(self, device: Device) -> None:
        # These import pycuda, which Device has shown to work.
        from tdnet_kernels.cuda.launcher import Module
        from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream, wait_for

        module = Module(cubin("pixels", compiler.pixel_source, device), _KERNELS)
        self.launch, self.lock, self.stream = module.launch, threading.Lock(), new_stream()
        self._staged = MirroredBuffer(self.stream)
        self._device, self._wait_for = device, wait_for
        self._staged.reserve((_STAGED_BYTES,), np.uint8)  # growing later would wait for the device

    def stage(self, shape: tuple[int, ...]) -> DevicePlanes:
        """`fetch` brings these planes over."""
        self._staged.reserve(shape, np.uint8)
        return DevicePlanes.packed(self._device, self._staged.address, shape)

    def fetch(self) -> Pixels:
        """The array is valid until the next transfer."""
        self._staged.download()
        self.wait()
        return self._staged.host

    def send(self, pixels: Pixels) -> DevicePlanes:
        staged = self.stage(pixels.shape)
        self._staged.host[:] = pixels
        self._staged.upload()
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
