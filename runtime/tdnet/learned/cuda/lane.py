"""A lane is a stream with its buffers. A section goes up, is computed, and comes down."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import nvtx
from pycuda import driver

from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.images.pixels import pad_into
from tdnet.images.planes import Planes
from tdnet.learned.cuda.planes import DevicePlanes
from tdnet.learned.cuda.runner import Runner, Tensor
from tdnet.model.folder import GRAPH_PORTS
from tdnet.support import timing
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer, new_stream, wait_for
from tdnet_kernels.cuda.tucker import DeviceTucker, Placement, TuckerKernels
from tdnet_kernels.tiles import TileCode, Truncation

_STAGES = 5
_FLOAT = 4  # bytes


class Lane:
    """It serves one thread at a time, with the CUDA context current."""

    def __init__(self, kernels: TuckerKernels) -> None:
        self.stream = new_stream()
        self.runners: dict[str, Runner] = {}
        self._kernels = kernels
        self._layer = DeviceTucker(kernels, self.stream)
        self._pixels, self._latent = MirroredBuffer(self.stream), DeviceBuffer()
        self._events = [driver.Event() for _ in range(_STAGES + 1)]
        self._timed: list[str] = []

    def analyse(
        self,
        rgb: Planes,
        window: Box,
        tiles: Sequence[Box],
        step: float,
        truncation: Truncation | None,
    ) -> list[TileCode]:
        """The pixels are padded here if they stop short of the window."""
        layer = self._layer
        image, latent = self._reserve(window)
        if not isinstance(rgb, DevicePlanes):
            pad_into(self._pixels.host, rgb.to_host())
        with self._waited_for():
            with self._stage("upload"):
                step_tensor = self._begin(tiles, window, step, truncation)
                if isinstance(rgb, DevicePlanes):
                    rgb.queue("copy_pixels", self._pixels_beside(rgb), self.stream)
                else:
                    self._pixels.upload()
            with self._stage("encoder"):
                self.runners["encoder"].enqueue(image, step_tensor, latent)
            with self._stage("tucker"):
                layer.decompose(latent.address, window.width)
            with self._stage("quantizer"):
                layer.quantize(latent.address, window.width)
            with self._stage("download"):
                layer.download()
        return layer.codes()

    def synthesise(
        self,
        codes: Mapping[Box, TileCode],
        window: Box,
        step: float,
        truncation: Truncation | None,
        region: Box,
        into: Planes,
    ) -> None:
        """The planes take the pixels of `region`. Where no tile covers the window, it is zero."""
        layer, wanted = self._layer, region.within(window.to_pixels())
        image, latent = self._reserve(window)
        with self._waited_for():
            with self._stage("upload"):
                step_tensor = self._begin(list(codes), window, step, truncation)
                layer.upload(list(codes.values()))
            with self._stage("quantizer"):
                layer.dequantize()
            with self._stage("tucker"):
                if _area(window) > sum(_area(tile.overlap(window)) for tile in codes):
                    self._latent.clear(math.prod(latent.shape) * _FLOAT, self.stream)
                layer.reconstruct(latent.address, window.height, window.width)
            with self._stage("decoder"):
                self.runners["decoder"].enqueue(latent, step_tensor, image)
            if isinstance(into, DevicePlanes):
                with self._stage("assemble"):
                    kernel = "copy_as_grey" if into.shape[2] == 1 else "copy_pixels"
                    self._pixels_beside(into)[wanted].queue(kernel, into, self.stream)
            else:
                with self._stage("download"):
                    self._pixels.download()
        if not isinstance(into, DevicePlanes):
            with timing.stage("assemble"):
                into.write(self._pixels.host[wanted])

    def close(self) -> None:
        for runner in self.runners.values():
            runner.close()
        self._layer.free()
        self._pixels.free()
        self._latent.free()
        self._events.clear()
        self.stream = None

    def _reserve(self, window: Box) -> tuple[Tensor, Tensor]:
        image_name, latent_name = GRAPH_PORTS["encoder"]
        pixels = self._pixels.reserve((window.height * STRIDE, window.width * STRIDE, 3), np.uint8)
        shape = (1, window.height, window.width, self._kernels.channels)
        address = self._latent.reserve(math.prod(shape) * _FLOAT)
        return (
            Tensor(image_name, self._pixels.address, (1, *pixels.shape), np.uint8),
            Tensor(latent_name, address, shape, np.float32),
        )

    def _pixels_beside(self, other: DevicePlanes) -> DevicePlanes:
        return DevicePlanes.packed(other.device, self._pixels.address, self._pixels.host.shape)

    def _begin(
        self, tiles: Sequence[Box], window: Box, step: float, truncation: Truncation | None
    ) -> Tensor:
        placements: list[Placement] = [
            (tile.top - window.top, tile.left - window.left, tile.height, tile.width)
            for tile in tiles
        ]
        return Tensor("step", self._layer.begin(placements, step, truncation), (1,), np.float32)

    @contextmanager
    def _waited_for(self) -> Iterator[None]:
        self._timed = []
        if timing.is_recording():
            self._events[0].record(self.stream)
        try:
            yield
        finally:  # after a failure too: queued work must not outlive its buffers
            wait_for(self.stream)
        for name, (start, end) in zip(self._timed, pairwise(self._events), strict=False):
            timing.record(name, end.time_since(start))

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        with nvtx.annotate(name, domain="tdnet"):
            yield
        if timing.is_recording():
            self._timed.append(name)
            self._events[len(self._timed)].record(self.stream)


def _area(box: Box) -> int:
    return box.width * box.height
