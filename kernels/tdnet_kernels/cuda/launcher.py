"""The Tucker layer on the device: the twin of layer.py, for all tiles of a piece at once.

Every method only queues work on the stream, and needs the CUDA context to be current.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pycuda import driver

from tdnet_kernels._native import MAX_CHUNKS, TILE
from tdnet_kernels.cuda.compiler import THREADS, column_pitch, matrix_pitch, shared_rows
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer
from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker.decomposition import MODE_ORDER

Placement = tuple[int, int, int, int]  # a tile's top and left in the latent, height, width

SIGNATURES = {
    "gather": "PPiPPii",
    "scatter": "PPPPiii",
    "mode_product": "PPPPii",
    "gram": "PPPi",
    "eigenvectors": "PPPPPi",
    "aligned_factor": "PPPPP",
    "principal_factor": "PPPP",
    "orthonormalise": "PPPPP",
    "chunk_ranges": "PPPPii",
    "quantize": "PPPPi",
    "dequantize": "PPPPi",
}
HOLD_A_MATRIX = ("eigenvectors", "aligned_factor", "orthonormalise")
_GRAM_SIDE = 16
_FLOAT = 4  # bytes


def dynamic_shared_bytes(kernel: str, depth: int) -> int:
    return shared_rows(depth) * column_pitch(depth) * _FLOAT if kernel in HOLD_A_MATRIX else 0


class Kernels:
    """A loaded cubin, which all streams of a device share."""

    def __init__(self, cubin: bytes, channels: int, base_channels: int) -> None:
        self.channels, self.base_channels = channels, base_channels
        self.depth = channels - base_channels
        self._module = driver.module_from_buffer(cubin)
        self._functions = {
            name: self._module.get_function(name).prepare(signature)
            for name, signature in SIGNATURES.items()
        }
        for name in HOLD_A_MATRIX:  # more than 48 KiB must be asked for
            self._functions[name].set_attribute(
                driver.function_attribute.MAX_DYNAMIC_SHARED_SIZE_BYTES,
                dynamic_shared_bytes(name, self.depth),
            )

    def launch(self, name: str, grid: tuple[int, int, int], stream: Any, *arguments: int) -> None:
        shared = dynamic_shared_bytes(name, self.depth)
        self._functions[name].prepared_async_call(
            grid, (THREADS, 1, 1), stream, *arguments, shared_size=shared
        )

    def unload(self) -> None:
        self._functions.clear()
        self._module = None


class DeviceLayer:
    """The buffers of one stream. `begin` comes first, for either direction."""

    def __init__(self, kernels: Kernels, stream: Any) -> None:
        self._kernels, self._stream = kernels, stream
        self._pitch = matrix_pitch(kernels.depth)
        self._mirrored = [MirroredBuffer(stream) for _ in range(4)]
        self._control, self._symbols, self._factors, self._ranges = self._mirrored
        self._scratch = [DeviceBuffer() for _ in range(7)]
        self._cubes, self._matrices = self._scratch[:3], self._scratch[3:5]
        self._energies, self._spill = self._scratch[5:]
        self._placements: Sequence[Placement] = ()
        self._truncation: Truncation | None = None

    def begin(
        self, placements: Sequence[Placement], step: float, truncation: Truncation | None
    ) -> int:
        """Reserve memory and upload the tiles' descriptions. Returns the address of the step."""
        self._placements, self._truncation = placements, truncation
        count, channels, depth = len(placements), self._kernels.channels, self._kernels.depth
        self._symbols.reserve((count, TILE, TILE, channels), np.int16)
        # Row 0 has the step and the boundaries; each further row is a `Tile` of common.cu.
        control = self._control.reserve((count + 1, 8), np.int32)
        floats = (step, *(truncation.boundaries if truncation else ()))
        control[0].view(np.float32)[: len(floats)] = floats
        for row, (top, left, height, width) in zip(control[1:], placements, strict=True):
            ranks = truncation.tile_ranks(height, width, channels) if truncation else (0, 0, 0)
            row[:] = top, left, height, width, depth, *ranks
        if truncation:
            self._factors.reserve((count, 3, self._pitch, self._pitch), np.int16)
            self._ranges.reserve((count, MAX_CHUNKS, 2), np.int32)
            self._energies.reserve(count * 3 * self._pitch * _FLOAT)
            self._spill.reserve(count * 3 * self._pitch * column_pitch(depth) * _FLOAT)
            for cube in self._cubes:
                cube.reserve(count * TILE * TILE * depth * _FLOAT)
            for matrix in self._matrices:
                matrix.reserve(count * 3 * self._pitch**2 * _FLOAT)
        self._control.upload()
        return self._control.address

    def decompose(self, latent: int, latent_width: int) -> None:
        """From the latent at this address to factors, and a core in the second cube."""
        truncation = self._truncation
        if truncation is None:
            return
        self._gather(latent, latent_width, rounded=truncation.aligned)
        self._hooi(truncation.sweeps)
        bases, work = (matrix.address for matrix in self._matrices)
        if truncation.aligned:
            self._launch(
                "aligned_factor", 3, bases, work, self._spill.address, self._factors.address
            )
            self._gather(latent, latent_width)
        else:
            self._launch(
                "principal_factor", 3, bases, self._energies.address, self._factors.address
            )
        self._apply_factors(transposed=False)

    def quantize(self, latent: int, latent_width: int) -> None:
        truncation = self._truncation
        if truncation is None:
            self._gather(latent, latent_width)
            return
        core, ranges, chunks = self._cubes[1].address, self._ranges.address, truncation.chunks
        boundaries = self._control.address + _FLOAT
        self._launch("chunk_ranges", 1, core, boundaries, ranges, chunks, not truncation.aligned)
        self._launch("quantize", TILE, core, ranges, self._symbols.address, chunks)

    def download(self) -> None:
        for buffer in self._integers():
            buffer.download()

    def codes(self) -> list[TileCode]:
        """Copies of what `download` brought, once the stream has been synchronised."""
        views = map(self._host_code, range(len(self._placements)))
        return [
            TileCode(
                view.symbols.copy(),
                tuple(factor.copy() for factor in view.factors),
                view.ranges.copy() if view.factors else None,
            )
            for view in views
        ]

    def upload(self, codes: Sequence[TileCode]) -> None:
        for index, code in enumerate(codes):
            view = self._host_code(index)
            view.symbols[:] = code.symbols
            for target, factor in zip(view.factors, code.factors, strict=True):
                target[:] = factor
            if code.factors:
                view.ranges[:] = code.ranges
        for buffer in self._integers():
            buffer.upload()

    def dequantize(self) -> None:
        if self._truncation:
            sources = self._symbols.address, self._ranges.address
            core, chunks = self._cubes[0].address, self._truncation.chunks
            self._launch("dequantize", TILE, *sources, core, chunks)

    def reconstruct(self, latent: int, latent_height: int, latent_width: int) -> None:
        if self._truncation:
            self._apply_factors(transposed=True)
        sources = self._symbols.address, self._cubes[1].address
        self._launch("scatter", TILE, *sources, latent, latent_height, latent_width, self._uniform)

    def free(self) -> None:
        for mirrored in self._mirrored:
            mirrored.free()
        for scratch in self._scratch:
            scratch.free()
        self._stream = None

    @property
    def _uniform(self) -> int:
        return self._kernels.base_channels if self._truncation else self._kernels.channels

    def _integers(self) -> list[MirroredBuffer]:
        return self._mirrored[1:] if self._truncation else [self._symbols]

    def _host_code(self, index: int) -> TileCode:
        *_, height, width = self._placements[index]
        symbols = self._symbols.host[index, :height, :width]
        if self._truncation is None:
            return TileCode(symbols)
        sides = enumerate((height, width, self._kernels.depth))
        factors = tuple(self._factors.host[index, mode, :side, :side] for mode, side in sides)
        return TileCode(symbols, factors, self._ranges.host[index, : self._truncation.chunks])

    def _launch(self, name: str, blocks: int, *arguments: int, rows: int = 1) -> None:
        tiles = self._control.address + self._control.host[0].nbytes
        grid = (blocks, rows, len(self._placements))
        self._kernels.launch(name, grid, self._stream, tiles, *arguments)

    def _gather(self, latent: int, latent_width: int, rounded: bool = False) -> None:
        targets = self._symbols.address, self._cubes[0].address
        self._launch("gather", TILE, latent, latent_width, *targets, self._uniform, rounded)

    def _hooi(self, sweeps: int) -> None:
        """Leaves the bases of the first cube in the first matrix."""
        tensor, first, second = (cube.address for cube in self._cubes)
        bases, grams = (matrix.address for matrix in self._matrices)

        def update(cube: int, mode: int) -> None:
            squares = -(-(self._kernels.depth if mode == 2 else TILE) // _GRAM_SIDE)
            self._launch("gram", squares, cube, grams, mode, rows=squares)
            outputs = bases, self._energies.address
            self._launch("eigenvectors", 1, grams, self._spill.address, *outputs, mode)

        def truncated(cube: int, mode: int, out: int) -> int:
            self._launch("mode_product", TILE, cube, bases, out, mode, True)
            return out

        for mode in MODE_ORDER[1:]:
            update(tensor, mode)
        for _ in range(sweeps):
            update(truncated(truncated(tensor, 0, first), 1, second), 2)
            thin = truncated(tensor, 2, first)
            update(truncated(thin, 1, second), 0)
            update(truncated(thin, 0, second), 1)

    def _apply_factors(self, transposed: bool) -> None:
        """Project, or expand, the first cube into the second."""
        matrices = [matrix.address for matrix in self._matrices]
        self._launch("orthonormalise", 3, self._factors.address, self._spill.address, *matrices)
        source, target = self._cubes[0].address, self._cubes[1].address
        for mode in range(3):
            self._launch("mode_product", TILE, source, matrices[transposed], target, mode, False)
            source, target = target, source
