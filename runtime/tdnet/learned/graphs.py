"""The CPU runs a model's graphs in ONNX Runtime, and its Tucker layer in NumPy.

A graph is given a section of a picture at a time, which bounds the memory.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from tdnet.bitstream.tiling import Box, sections, tiles_touching
from tdnet.images.pixels import BYTES, SIGNAL, pad_into
from tdnet.images.planes import HostPlanes
from tdnet.learned.interface import Codes, DecodeJob, EncodeJob, Streams
from tdnet.learned.onnx_runtime import CpuGraph
from tdnet.learned.streams import read_tiles, row_by_row, write_tiles
from tdnet.model.float_graphs import graph_for
from tdnet.model.folder import GRAPH_PORTS, Model
from tdnet.support import timing
from tdnet.support.attempts import Attempt, attempting, result_of
from tdnet.support.threads import Item, Result, Workers, serial_blas, stop_if_unwanted
from tdnet_kernels._native import TILE, write_rounded
from tdnet_kernels.tiles import TileCode

# The graphs hold about 250 MB for a whole section, and a picture should need less than 1 GB.
_WHOLE_SECTIONS_AT_ONCE = 3
_LEAST_SECTION_TILES = 2  # a smaller section would be more halo than picture
_MOST_OVERLOAD = 1.35  # of one section over a thread's fair share; the others would wait for it
_MOST_SECTIONS_PARSED = 24  # at a time


class GraphCoder:
    backend = "cpu"
    gpus: tuple[int, ...] = ()

    def __init__(self, model: Model, workers: Workers) -> None:
        self.model, self._workers = model, workers
        self._graphs = {
            (name, dtype): CpuGraph(model, graph_for(name, dtype))
            for name in GRAPH_PORTS
            for dtype in (BYTES, SIGNAL)
        }

    def encode(self, jobs: Sequence[EncodeJob]) -> list[Attempt[Streams]]:
        cuts = self._cut([job.header.grid for job in jobs])
        tasks = [(job, section) for job, cut in zip(jobs, cuts, strict=True) for section in cut]
        run = self._scheduler([section for _, section in tasks])
        done = iter(list(run(attempting(self._encode_section), tasks)))
        return [attempting(row_by_row)(map(result_of, [*islice(done, len(cut))])) for cut in cuts]

    def analyse(self, job: EncodeJob, step: float) -> Codes:
        (cut,) = self._cut([job.header.grid])
        parts = self._scheduler(cut)(partial(self._analyse_section, job, step), cut)
        return {tile: code for part in parts for tile, code in part.items()}

    def decode(self, jobs: Sequence[DecodeJob]) -> list[Attempt[None]]:
        return self._workers.map(attempting(self._decode), jobs)

    def preview(self, jobs: Sequence[DecodeJob]) -> list[Attempt[None]]:
        """This is `decode` at one pixel a position, from the means. Regions are in positions."""
        return self._workers.map(attempting(self._preview), jobs)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any] = BYTES) -> HostPlanes:
        return HostPlanes.empty(shape, dtype)

    def close(self) -> None:
        for graph in self._graphs.values():
            graph.close()

    def _encode_section(self, task: tuple[EncodeJob, Box]) -> dict[Box, bytes]:
        job, section = task
        codes = self._analyse_section(job, job.header.step, section)
        return write_tiles(self.model, self._workers, job.header, codes)

    def _analyse_section(self, job: EncodeJob, step: float, section: Box) -> Codes:
        from tdnet_kernels.tucker import layer  # a light model decodes without it

        stop_if_unwanted()
        header, workers = job.header, self._workers
        window = section.grown(self.model.manifest.encoder_halo, header.block).overlap(header.grid)
        tiles = tiles_touching(section, header.grid)
        truncation = self.model.truncation(header.group, for_encoding=True)
        with timing.stage("read"):
            box = window.to_pixels()
            pixels = np.empty((box.height, box.width, 3), job.rgb.dtype)
            pad_into(pixels, job.rgb[box.within(header.whole)].to_host())
        latent = self._graphs["encoder", job.rgb.dtype].run(pixels, step, workers.available)
        if truncation is None:
            with timing.stage("quantizer"):
                codes = workers.map(lambda tile: _rounded(latent[tile.within(window)]), tiles)
            return dict(zip(tiles, codes, strict=True))
        with timing.stage("tucker"), serial_blas.held():
            parts = workers.map(
                lambda tile: layer.decompose(latent[tile.within(window)], truncation), tiles
            )
        with timing.stage("quantizer"):
            codes = workers.map(lambda part: layer.quantize(part, truncation), parts)
        return dict(zip(tiles, codes, strict=True))

    def _decode(self, job: DecodeJob) -> None:
        header, workers, halo = job.header, self._workers, self.model.manifest.decoder_halo
        codes: Codes = {}

        def window_of(section: Box) -> Box:
            return section.grown(halo, header.block).overlap(header.grid)

        def decode_section(section: Box) -> None:
            window, wanted = window_of(section), section.to_pixels().overlap(job.region)
            latent = self._latent(job, codes, window)
            pixels = self._graphs["decoder", job.into.dtype].run(
                latent, header.step, workers.available
            )
            with timing.stage("assemble"):
                job.into[wanted.within(job.region)].write(pixels[wanted.within(window.to_pixels())])

        (remaining,) = self._cut([job.region.to_positions()])
        # This bounds the symbols held, yet fills the threads.
        at_once = min(4 * workers.available, _MOST_SECTIONS_PARSED)
        while remaining:
            stop_if_unwanted()
            batch, remaining = remaining[:at_once], remaining[at_once:]
            top = window_of(batch[0]).top
            codes = {tile: code for tile, code in codes.items() if tile.bottom > top}
            touched = {t for each in batch for t in tiles_touching(window_of(each), header.grid)}
            codes |= read_tiles(self.model, workers, job, sorted(touched - codes.keys()))
            list(self._scheduler(batch)(decode_section, batch))

    def _latent(self, job: DecodeJob, codes: Codes, window: Box) -> np.ndarray:
        from tdnet_kernels.tucker import layer

        latent = np.empty((window.height, window.width, self.model.manifest.channels), np.float32)
        truncation = self.model.truncation(job.header.group)

        def restore(tile: Box) -> None:
            shared, code = tile.overlap(window), codes[tile]
            if truncation is None:  # at full rank, only the part in the window need be touched
                with timing.stage("quantizer"):
                    latent[shared.within(window)] = code.symbols[shared.within(tile)]
                return
            with timing.stage("quantizer"):
                parts = layer.dequantize(code, truncation)
            with timing.stage("tucker"), serial_blas.held():
                latent[shared.within(window)] = layer.reconstruct(parts)[shared.within(tile)]

        self._workers.map(restore, tiles_touching(window, job.header.grid))
        return latent

    def _preview(self, job: DecodeJob) -> None:
        manifest, grid = self.model.manifest, job.header.grid
        means = np.empty((grid.height, grid.width, manifest.mean_planes), np.float32)
        for section in sections(grid, manifest.section_tiles):
            tiles = tiles_touching(section, grid)
            for tile, code in read_tiles(self.model, self._workers, job, tiles, True).items():
                means[tile.within(grid)] = code.symbols[..., : manifest.mean_planes]
        small = self._graphs["preview", job.into.dtype].run(means, job.header.step, threads=1)
        job.into.write(small[job.region.within(grid)])

    def _cut(self, areas: Sequence[Box]) -> list[list[Box]]:
        """The sections are the largest of which every thread can have one, within the memory.

        If there are none, the sections are whole, and take their turns with the threads inside.
        """
        most = self.model.manifest.section_tiles
        for tiles in range(most, min(most, _LEAST_SECTION_TILES) - 1, -1):
            cuts = [list(sections(area, tiles)) for area in areas]
            if self._fit_side_by_side([section for cut in cuts for section in cut]):
                return cuts
        return [list(sections(area, most)) for area in areas]

    def _fit_side_by_side(self, boxes: Sequence[Box]) -> bool:
        manifest, threads = self.model.manifest, self._workers.available
        if not 1 < threads <= len(boxes):
            return False
        halos = manifest.largest_window - manifest.section_tiles * TILE
        largest = max((box.width + halos) * (box.height + halos) for box in boxes)
        room = _WHOLE_SECTIONS_AT_ONCE * manifest.largest_window**2
        areas = [box.width * box.height for box in boxes]
        return threads * max(areas) <= _MOST_OVERLOAD * sum(areas) and threads * largest <= room

    def _scheduler(
        self, boxes: Sequence[Box]
    ) -> Callable[[Callable[[Item], Result], Sequence[Item]], Iterable[Result]]:
        return self._workers.map if self._fit_side_by_side(boxes) else map


def _rounded(latent: np.ndarray) -> TileCode:
    """This is the whole Tucker layer at full rank, in one pass and with no array in between."""
    symbols = np.empty(latent.shape, np.int16)
    write_rounded(latent, symbols)
    return TileCode(symbols)
