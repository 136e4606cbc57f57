"""Pixels to tile streams and back, piece by piece, on any backend."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from tdnet.bitstream.container import Container
from tdnet.bitstream.fields import damaged
from tdnet.bitstream.header import Header, step_of
from tdnet.bitstream.tiling import Box, latent_grid, pieces, tile_number, tiles_touching
from tdnet.images.pixels import Pixels, cropped
from tdnet.learned.base import Backend, Destination, DeviceBackend
from tdnet.learned.cpu import CpuGraph
from tdnet.learned.native import decode_natively, turned_back
from tdnet.model.folder import Model
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet.support.threads import Workers
from tdnet_kernels._native import TILE, DamagedStreamError
from tdnet_kernels.tiles import TileCode, Truncation

if TYPE_CHECKING:
    from tdnet.learned.cuda.views import View

Result = TypeVar("Result")
CodesOf = Callable[[Sequence[Box]], dict[Box, TileCode]]

# The graphs hold about 250 MB for a whole piece, and a picture should need less than 1 GB.
_WHOLE_PIECES_AT_ONCE = 3
_LEAST_PIECE_TILES = 2  # a smaller piece would be more halo than picture
_MOST_OVERLOAD = 1.35  # of one piece over a thread's fair share; the others would wait for it
_MOST_PIECES_PARSED = 24  # at a time
_TILES_A_RUN = 4  # parsed in one call, which goes on while another thread holds the GIL


class Pipeline:
    def __init__(self, model: Model, backend: Backend, workers: Workers) -> None:
        self.model = model
        self.backend = backend
        self._workers = workers
        self._preview = CpuGraph(model, "preview")
        self._is_native = model.is_light and backend.name == "cpu"
        self._device = backend if isinstance(backend, DeviceBackend) else None

    def encode(self, rgb: Pixels, header: Header) -> list[bytes]:
        """One stream a tile, row by row."""
        coder, group, log_step = self.model.coder, header.group, log_step_of(header.step_code)
        boundaries = self.model.group(group.number).boundaries if group else ()
        truncation = self.model.truncation(group, boundaries)
        streams = self.map_tiles(
            rgb,
            header,
            step_of(header.step_code),
            truncation,
            lambda _, code: coder.encode(code, log_step, truncation),
        )
        return [streams[tile] for tile in _row_by_row(streams)]

    def map_tiles(
        self,
        rgb: Pixels,
        header: Header,
        step: float,
        truncation: Truncation | None,
        use: Callable[[Box, TileCode], Result],
    ) -> dict[Box, Result]:
        """Run the encoder and the layer piece by piece, and keep what `use` makes of each tile."""
        grid = latent_grid(header.width, header.height, header.block)

        boxes, halo = self._cut(grid), self.model.manifest.encoder_halo
        windows = [box.grown(halo, header.block).overlap(grid) for box in boxes]
        crop = _crop if self._device and self._device.holds(rgb) else _padded_crop

        def analyse(index: int) -> list[tuple[Box, TileCode]]:
            window, tiles = windows[index], tiles_touching(boxes[index], grid)
            with timing.stage("read"):
                pixels = crop(rgb, window.to_pixels())
            codes = self.backend.analyse(pixels, window, tiles, step, truncation, header.colours)
            return list(zip(tiles, codes, strict=True))

        def encode_piece(piece: Box) -> list[tuple[Box, Result]]:
            pairs = analyse(boxes.index(piece))
            with timing.stage("cabac"):
                return self._workers.map(lambda pair: (pair[0], use(*pair)), pairs)

        def encode_tile(pair: tuple[Box, TileCode]) -> tuple[Box, Result]:
            with timing.stage("cabac"):
                return pair[0], use(*pair)

        if self._device is None or len(boxes) == 1:
            return dict(chain.from_iterable(self._each_piece(encode_piece, boxes)))
        from tdnet.learned.cuda import overlap

        windows = overlap.of_one_size(boxes, halo, header.block, grid)
        with closing(overlap.on_device(analyse, range(len(boxes)), self._device.lanes)) as analysed:
            return dict(overlap.on_host(encode_tile, chain.from_iterable(analysed), self._workers))

    def write(self, codes: Mapping[Box, TileCode], header: Header) -> list[bytes]:
        """One stream for each of these tiles, row by row."""
        coder, log_step = self.model.coder, log_step_of(header.step_code)
        truncation = self.model.truncation(header.group)
        with timing.stage("cabac"):
            return self._workers.map(
                lambda tile: coder.encode(codes[tile], log_step, truncation), _row_by_row(codes)
            )

    def decode(
        self, container: Container, region: Box, wanted: Sequence[Box] | None = None
    ) -> Pixels:
        """The RGB pixels of `region`, from the tiles that can reach it and no others.

        If boxes of positions are `wanted`, the pixels outside them may be left unwritten.
        """
        header = container.header
        if self._is_native:
            return decode_natively(
                self.model, self._workers, header, container.tiles, region, wanted=wanted
            )
        grid = latent_grid(header.width, header.height, header.block)
        parse = partial(self._parse, container, grid=grid)
        return self._run_graph(header, region, parse)

    def decode_into(self, container: Container, region: Box, target: "View") -> None:
        """As `decode`, to the memory of a GPU backend. A target with one plane gets grey."""
        header = container.header
        grid = latent_grid(header.width, header.height, header.block)
        self._run_on_device(header, region, partial(self._parse, container, grid=grid), target)

    def synthesise(self, codes: Mapping[Box, TileCode], header: Header, region: Box) -> Pixels:
        """What `decode` would make of these tiles' streams. Only those near `region` are needed."""
        if self._is_native:
            grid = latent_grid(header.width, header.height, header.block)
            numbered = {tile_number(tile, grid): code for tile, code in codes.items()}
            return decode_natively(self.model, self._workers, header, numbered, region)

        def codes_of(tiles: Sequence[Box]) -> dict[Box, TileCode]:
            return {tile: codes[tile] for tile in tiles}

        return self._run_graph(header, region, codes_of)

    def _run_graph(self, header: Header, region: Box, codes_of: CodesOf) -> Pixels:
        if self._device is None:
            return self._run_decoder(header, region, codes_of)
        rgb = np.empty((region.height, region.width, 3), np.uint8)
        self._run_on_device(header, region, codes_of, rgb)
        return rgb

    def _run_on_device(
        self, header: Header, region: Box, codes_of: CodesOf, target: "Pixels | View"
    ) -> None:
        """Later pieces are parsed while earlier ones are on the device."""
        from tdnet.learned.cuda import overlap

        device = self._device
        assert device is not None
        grid = latent_grid(header.width, header.height, header.block)
        step, truncation = step_of(header.step_code), self.model.truncation(header.group)
        boxes, halo = self._cut(region.to_positions()), self.model.manifest.decoder_halo
        windows = [box.grown(halo, header.block).overlap(grid) for box in boxes]
        frames = overlap.of_one_size(boxes, halo, header.block, grid)

        def decode_piece(job: tuple[int, dict[Box, TileCode]]) -> None:
            index, codes = job
            frame, wanted = frames[index], boxes[index].to_pixels().overlap(region)
            needed = overlap.within_window(codes, windows[index])
            if not isinstance(target, np.ndarray):
                destination = Destination(target[wanted.within(region)], wanted)
                device.synthesise_into(destination, needed, frame, step, truncation, header.colours)
                return
            pixels = device.synthesise(needed, frame, step, truncation, header.colours)
            with timing.stage("assemble"):
                target[wanted.within(region)] = pixels[wanted.within(frame.to_pixels())]

        needs = [tiles_touching(window, grid) for window in windows]
        if len(boxes) == 1:
            decode_piece((0, codes_of(needs[0])))
        else:
            jobs = enumerate(overlap.codes_by_piece(needs, codes_of, self._workers))
            list(overlap.on_device(decode_piece, jobs, device.lanes))

    def _run_decoder(self, header: Header, region: Box, codes_of: CodesOf) -> Pixels:
        """The CPU's decoder graph, piece by piece."""
        manifest = self.model.manifest
        grid = latent_grid(header.width, header.height, header.block)
        rgb = np.empty((region.height, region.width, 3), np.uint8)
        step, truncation = step_of(header.step_code), self.model.truncation(header.group)
        codes: dict[Box, TileCode] = {}

        def window_of(piece: Box) -> Box:
            return piece.grown(manifest.decoder_halo, header.block).overlap(grid)

        def decode_piece(piece: Box) -> None:
            window = window_of(piece)
            needed = {tile: codes[tile] for tile in tiles_touching(window, grid)}
            pixels = self.backend.synthesise(needed, window, step, truncation, header.colours)
            wanted = piece.to_pixels().overlap(region)
            with timing.stage("assemble"):
                rgb[wanted.within(region)] = pixels[wanted.within(window.to_pixels())]

        remaining = self._cut(region.to_positions())
        if len(remaining) == 1:  # a small picture, beside which loading the graph takes long
            _ = self.model.coder  # first, since that loading holds the GIL
            self.backend.prepare_to_synthesise()
        # This bounds the symbols held, yet fills the threads.
        at_once = min(4 * self._workers.available, _MOST_PIECES_PARSED)
        while remaining:
            batch, remaining = remaining[:at_once], remaining[at_once:]
            top = window_of(batch[0]).top
            codes = {tile: code for tile, code in codes.items() if tile.bottom > top}
            touched = {tile for piece in batch for tile in tiles_touching(window_of(piece), grid)}
            codes |= codes_of(sorted(touched - codes.keys()))
            self._each_piece(decode_piece, batch)
        return rgb

    def preview(self, container: Container) -> Pixels:
        """One pixel a position, from the mean planes at the head of each tile."""
        header = container.header
        shown = Box(0, 0, header.width, header.height).to_positions()
        if self.model.is_light:
            return decode_natively(
                self.model, self._workers, header, container.tiles, shown, preview=True
            )
        grid = latent_grid(header.width, header.height, header.block)
        means = np.empty((grid.height, grid.width, self.model.manifest.mean_planes), np.float32)
        for piece in pieces(grid, self.model.manifest.piece_tiles):
            tiles = tiles_touching(piece, grid)
            for tile, code in self._parse(container, tiles, grid, means_only=True).items():
                means[tile.within(grid)] = code.symbols[..., : means.shape[2]]
        small: Pixels = self._preview.run(means, step_of(header.step_code), threads=1)
        return turned_back(small[shown.within(grid)], header.colours)

    def _parse(
        self, container: Container, tiles: Sequence[Box], grid: Box, means_only: bool = False
    ) -> dict[Box, TileCode]:
        coder, log_step = self.model.coder, log_step_of(container.header.step_code)
        truncation = self.model.truncation(container.header.group)

        def parse(run: Sequence[Box]) -> dict[Box, TileCode]:
            jobs = [(container.tiles[tile_number(t, grid)], (t.height, t.width)) for t in run]
            try:
                codes = coder.decode_many(jobs, log_step, truncation, means_only)
            except DamagedStreamError as error:
                raise damaged(str(error)) from error
            return dict(zip(run, codes, strict=True))

        count = max(min(self._workers.available, len(tiles)), -(-len(tiles) // _TILES_A_RUN))
        with timing.stage("cabac"):
            runs = self._workers.map(parse, [tiles[first::count] for first in range(count)])
        return {tile: code for run in runs for tile, code in run.items()}

    def _cut(self, area: Box) -> list[Box]:
        """The largest pieces of which every thread can have one, within the bound on memory.

        If there are none, the pieces are whole, and take their turns with the threads inside.
        A GPU always gets whole pieces.
        """
        most = self.model.manifest.piece_tiles
        if self._device:
            return list(pieces(area, most))
        for tiles in range(most, min(most, _LEAST_PIECE_TILES) - 1, -1):
            boxes = list(pieces(area, tiles))
            if self._fit_side_by_side(boxes):
                return boxes
        return list(pieces(area, most))

    def _fit_side_by_side(self, boxes: Sequence[Box]) -> bool:
        manifest, threads = self.model.manifest, self._workers.available
        halos = manifest.largest_window - manifest.piece_tiles * TILE
        largest = max((box.width + halos) * (box.height + halos) for box in boxes)
        room = _WHOLE_PIECES_AT_ONCE * manifest.largest_window**2
        areas = [box.width * box.height for box in boxes]
        is_even = threads * max(areas) <= _MOST_OVERLOAD * sum(areas)
        return threads <= len(boxes) and is_even and threads * largest <= room

    def _each_piece(self, work: Callable[[Box], Result], boxes: Sequence[Box]) -> list[Result]:
        if self._fit_side_by_side(boxes):
            return self._workers.map(work, boxes)
        return [work(box) for box in boxes]


def _row_by_row(tiles: Iterable[Box]) -> list[Box]:
    return sorted(tiles, key=lambda tile: (tile.top, tile.left))


def _crop(rgb: Pixels, box: Box) -> Pixels:
    return cropped(rgb, np.s_[box.top : box.bottom, box.left : box.right])


def _padded_crop(rgb: Pixels, box: Box) -> Pixels:
    """Past the picture's right and bottom edges, the last pixel repeats."""
    crop = np.asarray(_crop(rgb, box))
    missing = ((0, box.height - crop.shape[0]), (0, box.width - crop.shape[1]), (0, 0))
    return np.ascontiguousarray(np.pad(crop, missing, "edge") if np.any(missing) else crop)
