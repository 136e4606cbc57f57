"""Parts of a picture in device memory, and moving them on the device and across the bus."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.images.pixels import Pixels
from tdnet.learned.cuda.cubins import cubin
from tdnet.learned.cuda.device import Device
from tdnet.support import forks
from tdnet_kernels.cuda import compiler

_STAGED_BYTES = 4 << 20


@dataclass(frozen=True)
class View:
    """uint8 (height, width, planes), with any strides. `owner` keeps the memory alive.

    All but `queue` return when their work is done.
    """

    device: Device
    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    owner: object = None

    @classmethod
    def packed(
        cls, device: Device, address: int, shape: tuple[int, ...], owner: object = None
    ) -> "View":
        return cls(device, address, shape, (shape[1] * shape[2], shape[2], 1), owner)

    def __getitem__(self, cuts: tuple[slice, ...]) -> "View":
        address, shape, strides = self.address, list(self.shape), list(self.strides)
        for axis, cut in enumerate(cuts):
            kept = range(shape[axis])[cut]
            address += kept.start * strides[axis]
            shape[axis], strides[axis] = len(kept), kept.step * strides[axis]
        return replace(self, address=address, shape=tuple(shape), strides=tuple(strides))

    def as_rgb(self) -> "View":
        if self.shape[2] == 3:
            return self
        return replace(self, shape=(*self.shape[:2], 3), strides=(*self.strides[:2], 0))

    def queue(self, kernel: str, target: "View", stream: Any, *more: int) -> None:
        """One of the copies in pixels.cu. The CUDA context must be current."""
        arguments = (*self._fields(), *target._fields(), *more)
        _courier_of(self.device).launch(kernel, (target.shape[0], 1, 1), stream, *arguments)

    def copy_to(self, target: "View") -> None:
        with courier_at(self.device) as courier:
            self.queue("copy_pixels", target, courier.stream)
            courier.wait()

    def download(self) -> Pixels:
        pixels = np.empty(self.shape, np.uint8)
        with courier_at(self.device) as courier:
            for rows in _bands(self.shape):
                self[rows,].queue("copy_pixels", courier.stage(pixels[rows].shape), courier.stream)
                pixels[rows] = courier.fetch()
        return pixels

    def upload(self, pixels: Pixels) -> None:
        """If they have one more plane than this, it is their opacity."""
        kernel = "copy_masked" if pixels.shape[2] > self.shape[2] else "copy_pixels"
        with courier_at(self.device) as courier:
            for rows in _bands(pixels.shape):
                courier.send(pixels[rows]).queue(kernel, self[rows,], courier.stream)
                courier.wait()

    def clear(self) -> None:
        with courier_at(self.device) as courier:
            black = courier.send(np.zeros((1, 1, self.shape[2]), np.uint8))
            black.queue("copy_pixels", self, courier.stream)
            courier.wait()

    def squares(self, corners: NDArray[np.integer], side: int) -> Pixels:
        """(count, side, side, planes), for corners shaped (count, 2): a top and a left."""
        with courier_at(self.device) as courier:
            courier.numbers.reserve(corners.shape, np.int32)[:] = corners
            courier.numbers.upload()
            stack = courier.stage((len(corners) * side, side, self.shape[2]))
            self.queue("copy_squares", stack, courier.stream, courier.numbers.address)
            return courier.fetch().reshape(len(corners), side, side, -1).copy()

    def sample(self, kernel: str, size: int, room: int) -> Pixels | None:
        """(count, size), from a sampler in pixels.cu, or None if it finds more than `room`."""
        with courier_at(self.device) as courier:
            counter, found = courier.numbers, courier.stage((room, 1, size))
            counter.reserve((1,), np.uint64)[:] = 0
            counter.upload()
            arguments = (*self._fields(), found.address, counter.address, room)
            courier.launch(kernel, (self.shape[0], 1, 1), courier.stream, *arguments)
            counter.download()
            courier.wait()
            if (count := int(counter.host[0])) > room:
                return None
            if not count:
                return np.empty((0, size), np.uint8)
            courier.stage((count, 1, size))
            return courier.fetch().reshape(count, size).copy()

    def _fields(self) -> tuple[int, ...]:
        """Those of a `View` in pixels.cu."""
        return self.address, *self.shape, *self.strides


def _bands(shape: tuple[int, ...]) -> Iterator[slice]:
    rows = max(_STAGED_BYTES // (shape[1] * shape[2]), 1)
    return (slice(top, top + rows) for top in range(0, shape[0], rows))


class Courier:
    """A card's pixel kernels, with a stream and a little memory through which pixels cross."""

    def __init__(self, device: Device) -> None:
        # These import pycuda, which Device has shown to work.
        from tdnet_kernels.cuda.launcher import PIXEL_SIGNATURES, Module
        from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream, wait_for

        module = Module(cubin("pixels", compiler.pixel_source, device), PIXEL_SIGNATURES)
        self.launch, self.lock, self.stream = module.launch, threading.Lock(), new_stream()
        self.numbers, self._staged = MirroredBuffer(self.stream), MirroredBuffer(self.stream)
        self._device, self._wait_for = device, wait_for
        self._staged.reserve((_STAGED_BYTES,), np.uint8)  # growing later would wait for the device

    def stage(self, shape: tuple[int, ...]) -> View:
        """Room on the device, which `fetch` brings over."""
        self._staged.reserve(shape, np.uint8)
        return View.packed(self._device, self._staged.address, shape)

    def fetch(self) -> Pixels:
        """Valid until the courier is next used."""
        self._staged.download()
        self.wait()
        return self._staged.host

    def send(self, pixels: Pixels) -> View:
        staged = self.stage(pixels.shape)
        self._staged.host[:] = pixels
        self._staged.upload()
        return staged

    def wait(self) -> None:
        self._wait_for(self.stream)


_couriers: dict[int, Courier] = {}


def _courier_of(device: Device) -> Courier:
    if device.index not in _couriers:
        made = Courier(device)
        forks.abandon(made)  # arrays outlive any Codec, so this is kept for good
        _couriers.setdefault(device.index, made)
    return _couriers[device.index]


@contextmanager
def courier_at(device: Device) -> Iterator[Courier]:
    with device.current(), (courier := _courier_of(device)).lock:
        yield courier
