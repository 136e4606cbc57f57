"""A lane is a stream with its buffers. A run of sections goes up, is computed, and comes down."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import nvtx

from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.errors import TDNetError
from tdnet.images.pixels import pad_into
from tdnet.learned.cuda.clock import waited_for
from tdnet.learned.cuda.entropy import CardEntropy, Parser, Writer
from tdnet.learned.cuda.planes import DevicePlanes
from tdnet.learned.cuda.runner import Runner, Tensor
from tdnet.learned.cuda.schedule import Round, Run, tile_count
from tdnet.model.float_graphs import graph_for
from tdnet.model.folder import GRAPH_PORTS
from tdnet.support import timing
from tdnet.support.threads import stop_if_unwanted
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer, new_stream
from tdnet_kernels.cuda.parsed import GivenTile, ParsedTiles, TileTable, tile_table
from tdnet_kernels.cuda.tucker import DeviceTucker, Placement, TuckerKernels
from tdnet_kernels.tiles import TileCode

_FLOAT = 4  # bytes
Stage = Callable[[str], AbstractContextManager[None]]


class Lane:
    """It serves one thread at a time, with the CUDA context current."""

    def __init__(
        self, kernels: TuckerKernels, entropy: CardEntropy, load: Callable[[str, Any], Runner]
    ) -> None:
        self.stream = new_stream()
        self._load = load
        self._runners: dict[str, Runner] = {}
        self._channels = entropy.channels
        self._layer = DeviceTucker(kernels, self.stream)
        self._parser, self._writer = Parser(entropy, self.stream), Writer(entropy, self.stream)
        self._pixels, self._latent = MirroredBuffer(self.stream), DeviceBuffer()

    def analyse(self, run: Run) -> list[TileCode]:
        """The codes are those of each section's tiles in turn."""
        encoder = self._runner("encoder", run)
        with self._waited_for() as stage:
            self._quantize(run, encoder, stage)
            with stage("download"):
                self._layer.download()
        return self._layer.codes()

    def write(self, runs: Round) -> Sequence[bytes]:
        """This is `analyse`, and then CABAC on the device."""
        tables = [self._table(run) for run in runs]
        self._writer.begin(np.concatenate(tables))
        for run in runs:
            stop_if_unwanted()
            encoder = self._runner("encoder", run)
            with self._waited_for() as stage:
                self._quantize(run, encoder, stage)
                self._writer.add(tile_count([run]), *self._layer.dense)
        with self._waited_for() as stage, stage("cabac"):
            self._writer.queue()
        with timing.stage("download"):
            return self._writer.streams()

    def parse(
        self, table: TileTable, tiles: Sequence[GivenTile]
    ) -> tuple[ParsedTiles, dict[int, TDNetError]]:
        """The tiles last until the next call. The errors are by their places in the table."""
        name = "cabac" if isinstance(tiles[0], bytes) else "upload"
        for on_host in (False, True):
            with self._waited_for() as stage, stage(name):
                parsed = self._parser.queue(table, tiles, on_host)
            if not self._parser.lacked_room:
                break
        return parsed, self._parser.errors()

    def synthesise(self, run: Run, parsed: ParsedTiles, places: Sequence[int]) -> None:
        """`places` are those of the sections' tiles. Where no tile covers a frame, it is zero."""
        layer, decoder = self._layer, self._runner("decoder", run)
        image, latent = self._reserve(run)
        wanted = [section.region.within(section.frame.to_pixels()) for section in run]
        with self._waited_for() as stage:
            with stage("upload"):
                step = self._begin(run)
                layer.unpack(parsed, places, self._channels.mean_planes)
            with stage("quantizer"):
                layer.dequantize()
            with stage("tucker"):
                covered = sum(_area(tile.overlap(s.frame)) for s in run for tile in s.tiles)
                if covered < math.prod(latent.shape[:3]):
                    self._latent.clear(math.prod(latent.shape) * _FLOAT, self.stream)
                layer.reconstruct(latent.address, len(run) * latent.shape[1], latent.shape[2])
            with stage("decoder"):
                decoder.enqueue(latent, step, image)
            if run[0].gpu is None:
                with stage("download"):
                    self._pixels.download()
            else:
                with stage("assemble"):
                    for (frame, into), part in zip(self._beside(run), wanted, strict=True):
                        kernel = "copy_as_grey" if into.shape[2] == 1 else "copy_pixels"
                        frame[part].queue(kernel, into, self.stream)
        if run[0].gpu is None:
            with timing.stage("assemble"):
                for section, pixels, part in zip(run, self._pixels.host, wanted, strict=True):
                    section.planes.write(pixels[part])

    def close(self) -> None:
        for runner in self._runners.values():
            runner.close()
        for held in (self._layer, self._parser, self._writer, self._pixels, self._latent):
            held.free()
        self.stream = None

    def _quantize(self, run: Run, encoder: Runner, stage: Stage) -> None:
        """The pixels are padded here if they stop short of their frame."""
        image, latent = self._reserve(run)
        with stage("upload"):
            step = self._begin(run)
            if run[0].gpu is None:
                for section, pixels in zip(run, self._pixels.host, strict=True):
                    pad_into(pixels, section.planes.to_host())
                self._pixels.upload()
            else:
                for frame, rgb in self._beside(run):
                    rgb.queue("copy_pixels", frame, self.stream)
        with stage("encoder"):
            encoder.enqueue(image, step, latent)
        with stage("tucker"):
            self._layer.decompose(latent.address, latent.shape[2])
        with stage("quantizer"):
            self._layer.quantize(latent.address, latent.shape[2])

    def _runner(self, name: str, run: Run) -> Runner:
        """It is loaded at its first use, which must come before any stage is timed."""
        graph = graph_for(name, run[0].planes.dtype)
        if graph not in self._runners:
            self._runners[graph] = self._load(graph, self.stream)
        return self._runners[graph]

    def _table(self, run: Run) -> TileTable:
        sizes = [(tile.height, tile.width) for section in run for tile in section.tiles]
        return tile_table(
            sizes, run[0].settings.log_step, run[0].settings.truncation, self._channels
        )

    def _reserve(self, run: Run) -> tuple[Tensor, Tensor]:
        image_name, latent_name = GRAPH_PORTS["encoder"]
        count, height, width = len(run), run[0].frame.height, run[0].frame.width
        pixels = self._pixels.reserve(
            (count, height * STRIDE, width * STRIDE, 3), run[0].planes.dtype
        )
        shape = count, height, width, self._channels.total
        address = self._latent.reserve(math.prod(shape) * _FLOAT)
        return (
            Tensor(image_name, self._pixels.address, pixels.shape, pixels.dtype.type),
            Tensor(latent_name, address, shape, np.float32),
        )

    def _beside(self, run: Run) -> Iterator[tuple[DevicePlanes, DevicePlanes]]:
        """Each frame's pixels in this lane are paired with its section's planes."""
        one = self._pixels.host[0]
        for index, section in enumerate(run):
            assert isinstance(section.planes, DevicePlanes)
            address = self._pixels.address + index * one.nbytes
            frame = DevicePlanes.packed(section.planes.device, address, one.shape, dtype=one.dtype)
            yield frame, section.planes

    def _begin(self, run: Run) -> Tensor:
        placements: list[Placement] = [
            (
                index * frame.height + tile.top - frame.top,
                tile.left - frame.left,
                tile.height,
                tile.width,
            )
            for index, (_, _, frame, tiles, *_) in enumerate(run)
            for tile in tiles
        ]
        step, _, truncation = run[0].settings
        return Tensor("step", self._layer.begin(placements, step, truncation), (1,), np.float32)

    @contextmanager
    def _waited_for(self) -> Iterator[Stage]:
        with waited_for(self.stream) as end_stage:

            @contextmanager
            def stage(name: str) -> Iterator[None]:
                with nvtx.annotate(name, domain="tdnet"):
                    yield
                end_stage(name)

            yield stage


def _area(box: Box) -> int:
    return box.width * box.height
