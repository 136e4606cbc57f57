"""This is the twin of layer.py on the device, for many tiles at once.

Every method but `download` only queues work on the stream. The CUDA context must be current.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels._native import MAX_CHUNKS, TILE
from tdnet_kernels.cuda.compiler import THREADS, column_pitch, matrix_pitch, shared_rows
from tdnet_kernels.cuda.launcher import Module
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer
from tdnet_kernels.cuda.parsed import ParsedTiles
from tdnet_kernels.cuda.sparse import SparseBuffer
from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker.decomposition import CHANNELS, COLUMNS, MODE_ORDER, MODES, ROWS

Buffer = DeviceBuffer | MirroredBuffer | SparseBuffer
Placement = tuple[int, int, int, int]  # a tile's top and left in the latent, height, width

SIGNATURES = {
    "gather": "PPiPPii",
    "scatter": "PPPPiii",
    "mode_product": "PPPPii",
    "channels_of_rows": "PPP",
    "channels_in_use": "PPPP",
    "gram": "PPPPi",
    "eigenvectors": "PPiPPPii",
    "wide_eigenvectors": "PPiPPPP",
    "aligned_factor": "PPPPP",
    "principal_factor": "PPPPP",
    "clear_dead_columns": "PPP",
    "orthonormalise": "PPPPP",
    "chunk_ranges": "PPPPii",
    "quantize": "PPPPii",
    "core_error": "PPPPii",
    "dequantize": "PPPPii",
    "mark_nonzero": "PPP",
    "pack_nonzero": "PPPP",
    "unpack_tiles": 11 * "P" + "i",
}
HOLD_A_MATRIX = ("wide_eigenvectors", "aligned_factor", "orthonormalise")
_GRAM_SIDE, _PAIR_LANES, _TILE_THREADS = 16, 8, 1024  # as in the kernels
# A Gram matrix is summed in parts, so that a few tiles fill the card. Their number is fixed, or the
# rounding, and so a file's bytes, would depend on the other tiles of its batch.
_GRAM_PARTS, _WIDE_GRAM_PARTS = 12, 2
_BLOCKS_WANTED = 8  # for each multiprocessor
_TILE_FIELDS = 9  # the ints in a `Tile` of common.cu
_FLOAT, _INT, _SHORT = 4, 4, 2  # bytes


def dynamic_shared_bytes(kernel: str, depth: int, architecture: int) -> int:
    rows = shared_rows(depth, architecture) if kernel in HOLD_A_MATRIX else 0
    return rows * column_pitch(depth) * _FLOAT


def _levels(truncation: Truncation) -> tuple[int, bool]:
    """The arguments from which a kernel lays out the quantizer's levels."""
    return truncation.chunks, truncation.levels_at_maxima


class TuckerKernels(Module):
    """These are the Tucker layer's kernels, for one model."""

    def __init__(self, cubin: bytes, channels: int, base_channels: int) -> None:
        super().__init__(cubin, SIGNATURES)
        self.channels, self.base_channels = channels, base_channels
        self.depth = channels - base_channels
        pairs = -(-matrix_pitch(self.depth) // 2)
        threads = {"wide_eigenvectors": -(-pairs * _PAIR_LANES // 32) * 32}
        threads |= dict.fromkeys(("chunk_ranges", "core_error"), _TILE_THREADS)
        for name in SIGNATURES:
            shared_bytes = dynamic_shared_bytes(name, self.depth, self.architecture)
            self.shape(name, threads.get(name, THREADS), shared_bytes)


class DeviceTucker:
    """It holds the buffers of one stream. `begin` comes first, for either direction."""

    def __init__(self, kernels: TuckerKernels, stream: Any) -> None:
        self._kernels, self._stream = kernels, stream
        self._pitch = matrix_pitch(kernels.depth)
        self._control = MirroredBuffer(stream)  # the step, the boundaries and the tiles
        self._symbols = SparseBuffer(kernels.launch, stream)  # and after them, the factors
        self._symbol_starts = [0]  # of each tile, and then of the factors
        self._ranges, self._places = MirroredBuffer(stream), MirroredBuffer(stream)
        # Cubes, as common.cu lays them out.
        self._tensor = DeviceBuffer()  # the paper's X, and on the way back its approximation
        self._core = DeviceBuffer()  # its Y
        self._partial = DeviceBuffer()  # a product by some of the factors
        # A matrix for each tile and mode.
        self._bases = DeviceBuffer()  # HOOI's, and later the sent factors made orthonormal
        self._transposed_bases = DeviceBuffer()
        self._work = DeviceBuffer()  # Gram matrices, and later an aligned factor's elimination
        self._energies = DeviceBuffer()  # of each column of HOOI's bases
        self._core_errors = DeviceBuffer()  # a float a tile
        self._settled = DeviceBuffer()  # an int a tile: whether its channels fit their rank
        self._spill = DeviceBuffer()  # for a matrix that does not fit in shared memory
        self._placements: Sequence[Placement] = ()
        self._truncation: Truncation | None = None

    def begin(
        self, placements: Sequence[Placement], step: float, truncation: Truncation | None
    ) -> int:
        """It reserves memory, uploads the tiles' descriptions, and returns the step's address."""
        self._placements, self._truncation = placements, truncation
        count, channels, depth = len(placements), self._kernels.channels, self._kernels.depth
        sizes = (height * width * channels for *_, height, width in placements)
        self._symbol_starts = starts = [0, *accumulate(sizes)]
        self._symbols.reserve(starts[-1] + (count * 3 * self._pitch**2 if truncation else 0))
        # Row 0 has the step and the boundaries; each further row is a `Tile` of common.cu.
        control = self._control.reserve((count + 1, _TILE_FIELDS), np.int32)
        floats = (step, *(truncation.boundaries if truncation else ()))
        control[0].view(np.float32)[: len(floats)] = floats
        for index, (top, left, height, width) in enumerate(placements):
            ranks = truncation.tile_ranks(height, width, channels) if truncation else (0, 0, 0)
            control[1 + index] = top, left, height, width, depth, *ranks, starts[index]
        if truncation:
            self._ranges.reserve((count, MAX_CHUNKS, 2), np.int32)
            self._energies.reserve(count * 3 * self._pitch * _FLOAT)
            self._core_errors.reserve(count * _FLOAT)
            self._settled.reserve(count * _INT)
            self._spill.reserve(count * 3 * self._pitch * column_pitch(depth) * _FLOAT)
            for cube in (self._tensor, self._core, self._partial):
                cube.reserve(count * TILE * TILE * depth * _FLOAT)
            for matrix in (self._bases, self._transposed_bases):
                matrix.reserve(count * 3 * self._pitch**2 * _FLOAT)
            self._work.reserve(count * _GRAM_PARTS * self._pitch**2 * _FLOAT)
        self._control.upload()
        return self._control.address

    def decompose(self, latent: int, latent_width: int) -> None:
        """The latent at this address becomes factors and a core."""
        truncation = self._truncation
        self._symbols.clear()  # what no kernel writes then costs no bytes on the way down
        if truncation is None:
            return
        self._gather(latent, latent_width, rounded=truncation.aligned)
        self._hooi(truncation.sweeps, subspaces_only=truncation.aligned)
        if truncation.aligned:
            self._launch(
                "aligned_factor", len(MODES), self._bases, self._work, self._spill, self._factors
            )
            self._gather(latent, latent_width)
        else:
            self._principal_factors(truncation)
        self._orthonormalise()
        self._multiply_every_mode(self._tensor, self._bases, self._core)

    def quantize(self, latent: int, latent_width: int) -> None:
        truncation = self._truncation
        if truncation is None:
            self._gather(latent, latent_width)
            return
        self._find_ranges(truncation)
        self._launch(
            "quantize", TILE, self._core, self._ranges, self._symbols, *_levels(truncation)
        )
        if not truncation.aligned:
            self._launch("clear_dead_columns", len(MODES), self._symbols, self._factors)

    def download(self) -> None:
        if self._truncation:
            self._ranges.download()
        self._symbols.download()

    def codes(self) -> list[TileCode]:
        """These are what `download` brought, once the stream has been waited for."""
        integers = self._symbols.downloaded()
        views = (self._host_code(integers, index) for index in range(len(self._placements)))
        return [
            TileCode(
                view.symbols,
                tuple(factor.copy() for factor in view.factors),
                view.ranges.copy() if view.factors else None,
            )
            for view in views
        ]

    def unpack(self, parsed: ParsedTiles, places: Sequence[int], mean_planes: int) -> None:
        """Each tile is the parsed one at this place in its table."""
        self._places.reserve((len(places),), np.int32)[:] = places
        self._places.upload()
        *arrays, _ = parsed
        targets = self._symbols, self._factors, self._ranges
        self._launch("unpack_tiles", TILE, self._places, *arrays, *targets, mean_planes)

    def dequantize(self) -> None:
        if self._truncation:
            levels = _levels(self._truncation)
            self._launch("dequantize", TILE, self._symbols, self._ranges, self._core, *levels)

    def reconstruct(self, latent: int, latent_height: int, latent_width: int) -> None:
        if self._truncation:
            self._orthonormalise()
            self._multiply_every_mode(self._core, self._transposed_bases, self._tensor)
        target = latent, latent_height, latent_width
        self._launch("scatter", TILE, self._symbols, self._tensor, *target, self._uniform)

    def free(self) -> None:
        for member in vars(self).values():
            if isinstance(member, Buffer):
                member.free()
        self._stream = None

    @property
    def dense(self) -> tuple[int, ...]:
        """These are the addresses of the symbols, and with a group of the factors and ranges."""
        group = (self._factors, self._ranges.address) if self._truncation else ()
        return self._symbols.address, *group

    @property
    def _uniform(self) -> int:
        """So many channels are simply rounded."""
        return self._kernels.base_channels if self._truncation else self._kernels.channels

    @property
    def _factors(self) -> int:
        return self._symbols.address + self._symbol_starts[-1] * _SHORT

    def _host_code(self, integers: NDArray[np.int16], index: int) -> TileCode:
        *_, height, width = self._placements[index]
        starts, pitch = self._symbol_starts, self._pitch
        symbols = integers[starts[index] : starts[index + 1]].reshape(height, width, -1)
        if self._truncation is None:
            return TileCode(symbols)
        first = starts[-1] + index * 3 * pitch**2
        matrices = integers[first : first + 3 * pitch**2].reshape(3, pitch, pitch)
        sides = enumerate((height, width, self._kernels.depth))
        factors = tuple(matrices[mode, :side, :side] for mode, side in sides)
        return TileCode(symbols, factors, self._ranges.host[index, : self._truncation.chunks])

    def _launch(self, name: str, blocks: int, *arguments: Buffer | int, rows: int = 1) -> None:
        """Each tile gets `blocks` x `rows`. Each kernel takes the tiles' descriptions first."""
        tiles = self._control.address + self._control.host[0].nbytes
        grid = (blocks, rows, len(self._placements))
        values = [value.address if isinstance(value, Buffer) else value for value in arguments]
        self._kernels.launch(name, grid, self._stream, tiles, *values)

    def _gather(self, latent: int, latent_width: int, rounded: bool = False) -> None:
        targets = self._symbols, self._tensor
        self._launch("gather", TILE, latent, latent_width, *targets, self._uniform, rounded)

    def _hooi(self, sweeps: int, subspaces_only: bool) -> None:
        """Algorithm 1's lines 1 to 7 take the tensor to the bases and their energies."""
        grams = self._work
        solved: set[int] = set()
        once, twice = self._partial, self._core  # the tensor truncated in one mode, and in two

        def update(mode: int, cube: DeviceBuffer) -> None:
            size = self._kernels.depth if mode == CHANNELS else TILE
            squares = math.ceil(size / _GRAM_SIDE)
            parts = _WIDE_GRAM_PARTS if size > TILE else _GRAM_PARTS
            settled = self._settled if subspaces_only and mode == CHANNELS else 0
            self._launch("gram", squares**2, cube, grams, settled, mode, rows=parts)
            found = self._bases, self._energies, settled
            if size > TILE:
                self._launch("wide_eigenvectors", 1, grams, parts, self._spill, *found)
            else:
                self._launch("eigenvectors", 1, grams, parts, *found, mode, mode in solved)
            solved.add(mode)

        def truncate(mode: int, source: DeviceBuffer, target: DeviceBuffer) -> None:
            self._mode_product(source, self._bases, mode, target, to_rank=True)

        if subspaces_only:
            self._launch("channels_of_rows", TILE, self._tensor, once)
            self._launch("channels_in_use", 1, once, self._bases, self._settled)
        for mode in MODE_ORDER[1:]:
            update(mode, self._tensor)
        for _ in range(sweeps):
            truncate(ROWS, self._tensor, once)
            truncate(COLUMNS, once, twice)
            update(CHANNELS, twice)
            truncate(CHANNELS, self._tensor, once)
            truncate(COLUMNS, once, twice)
            update(ROWS, twice)
            truncate(ROWS, once, twice)
            update(COLUMNS, twice)

    def _principal_factors(self, truncation: Truncation) -> None:
        """A trial with the exact factors tells what the quantizer loses, and so what these may."""
        self._multiply_every_mode(self._tensor, self._bases, self._core, to_rank=True)
        self._find_ranges(truncation)
        errors = self._core_errors
        self._launch("core_error", 1, self._core, self._ranges, errors, *_levels(truncation))
        sources = self._bases, self._energies, errors
        self._launch("principal_factor", len(MODES), *sources, self._factors)

    def _orthonormalise(self) -> None:
        bases = self._bases, self._transposed_bases
        self._launch("orthonormalise", len(MODES), self._factors, self._spill, *bases)

    def _multiply_every_mode(
        self,
        source: DeviceBuffer,
        matrices: DeviceBuffer,
        target: DeviceBuffer,
        to_rank: bool = False,
    ) -> None:
        """This is Eq. (12) with the bases, and Eq. (20) with their transposes."""
        self._mode_product(source, matrices, ROWS, target, to_rank)
        self._mode_product(target, matrices, COLUMNS, self._partial, to_rank)
        self._mode_product(self._partial, matrices, CHANNELS, target, to_rank)

    def _mode_product(
        self,
        source: DeviceBuffer,
        matrices: DeviceBuffer,
        mode: int,
        target: DeviceBuffer,
        to_rank: bool,
    ) -> None:
        wanted = _BLOCKS_WANTED * self._kernels.multiprocessors / (TILE * len(self._placements))
        parts = min(math.ceil(wanted), math.ceil(TILE * self._kernels.depth / THREADS))
        self._launch("mode_product", TILE, source, matrices, target, mode, to_rank, rows=parts)

    def _find_ranges(self, truncation: Truncation) -> None:
        boundaries, measured = self._control.address + _FLOAT, not truncation.aligned
        self._launch(
            "chunk_ranges", 1, self._core, boundaries, self._ranges, truncation.chunks, measured
        )
