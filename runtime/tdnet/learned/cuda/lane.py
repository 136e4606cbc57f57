"""One stream with its buffers: a piece goes up, through graph and kernels, and down again."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import nvtx
from pycuda import driver

from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.images.pixels import Pixels
from tdnet.learned.base import Destination
from tdnet.learned.cuda.runner import Runner, Tensor
from tdnet.learned.cuda.views import View
from tdnet.model.folder import GRAPH_PORTS
from tdnet.support import timing
from tdnet_kernels.cuda.launcher import DeviceLayer, Kernels, Placement
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer, new_stream, wait_for
from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker.colours import ColourMap, turning, turning_back

_STAGES = 5
_FLOAT = 4  # bytes


class Lane:
    """Serves one thread at a time, with the CUDA context current."""

    def __init__(self, kernels: Kernels) -> None:
        self.stream = new_stream()
        self.runners: dict[str, Runner] = {}
        self._kernels = kernels
        self._layer = DeviceLayer(kernels, self.stream)
        self._pixels, self._latent = MirroredBuffer(self.stream), DeviceBuffer()
        self._events = [driver.Event() for _ in range(_STAGES + 1)]
        self._timed: list[str] = []

    def analyse(
        self,
        pixels: Pixels | View,
        window: Box,
        tiles: Sequence[Box],
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> list[TileCode]:
        """A view is on this card, and is padded here if it stops short of the window."""
        layer = self._layer
        image, latent = self._reserve(window)
        if not isinstance(pixels, View):
            self._pixels.host[:] = pixels
        with self._waited_for():
            with self._stage("upload"):
                step_tensor = self._begin(tiles, window, step, truncation)
                if isinstance(pixels, View):
                    pixels.queue("copy_pixels", self._pixels_beside(pixels), self.stream)
                else:
                    self._pixels.upload()
            with self._stage("encoder"):
                if colours:
                    self._recolour(turning(colours))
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
        colours: bytes | None = None,
        destination: Destination | None = None,
    ) -> None:
        """With no destination on the device, `pixels` then has the result."""
        layer = self._layer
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
                if colours:
                    self._recolour(turning_back(colours))
            if destination is None:
                with self._stage("download"):
                    self._pixels.download()
            else:
                with self._stage("assemble"):
                    self._copy_out(window.to_pixels(), destination)

    def pixels(self) -> Pixels:
        return self._pixels.host.copy()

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

    def _recolour(self, colour_map: ColourMap) -> None:
        height, width, _ = self._pixels.host.shape
        numbers = (*colour_map.matrix.ravel().tolist(), *colour_map.bias.tolist())
        self._kernels.launch(
            "map_colours", (height, 1, 1), self.stream, self._pixels.address, width, *numbers
        )

    def _copy_out(self, window: Box, destination: Destination) -> None:
        target = destination.view
        source = self._pixels_beside(target)[destination.wanted.within(window)]
        source.queue("copy_as_grey" if target.shape[2] == 1 else "copy_pixels", target, self.stream)

    def _pixels_beside(self, other: View) -> View:
        return View.packed(other.device, self._pixels.address, self._pixels.host.shape)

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
