"""Tiles are entropy-coded on the card, or on the host's threads if a batch has only a few.

The CUDA context must be current in every call.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from pycuda import driver

from tdnet.bitstream.fields import damaged
from tdnet.errors import TDNetError
from tdnet.learned.cuda.cubins import cubin
from tdnet.learned.cuda.device import Device
from tdnet.model.folder import Model
from tdnet.support import timing
from tdnet.support.threads import Workers
from tdnet_kernels._native import FAULTS, MAX_CHUNKS
from tdnet_kernels.cuda.coder import NO_ROOM, CoderKernels, DeviceParser, DeviceWriter, HostParser
from tdnet_kernels.cuda.coder_source import Tuning, coder_program
from tdnet_kernels.cuda.compiler import matrix_pitch
from tdnet_kernels.cuda.memory import DeviceBuffer
from tdnet_kernels.cuda.parsed import (
    Channels,
    GivenTile,
    HostTile,
    ParsedTiles,
    TileTable,
    parsed_on_host,
)
from tdnet_kernels.entropy.streams import means_scale

# A card takes about as long for a thousand tiles as for one, and in that time each of the host's
# threads codes this many. It is an estimate: no card has measured it yet. A benchmark can force
# either side with 0 or infinity, and try another Tuning before it opens a Codec.
HOST_TILES_A_THREAD: float = 16
TUNING = Tuning()


class CardEntropy:
    """A card's streams share the coder's kernels, which load when a batch first needs them."""

    def __init__(self, model: Model, device: Device, workers: Workers) -> None:
        self.model, self.workers, self._device = model, workers, device
        manifest = model.manifest
        self.channels = Channels(manifest.channels, manifest.base_channels, manifest.mean_planes)
        self._kernels: CoderKernels | None = None
        self._loading = threading.Lock()

    def is_quicker_for(self, tiles: int) -> bool:
        return tiles > HOST_TILES_A_THREAD * self.workers.available

    def parsed_on_host(self, table: TileTable, tiles: Sequence[GivenTile]) -> list[HostTile]:
        """A Parser would do this by itself, but its stream would be held up meanwhile."""
        _note_means_scales(table, tiles)
        coder, jobs = self.model.coder, list(zip(table, tiles, strict=True))
        return self.workers.map(lambda job: parsed_on_host(coder, *job), jobs)

    def kernels(self) -> CoderKernels:
        with self._loading:
            if self._kernels is None:
                with timing.stage("load"):
                    program = coder_program(self.model.coder.tables, TUNING)
                    compiled = cubin("coder", lambda: program.source, self._device)
                    self._kernels = CoderKernels(compiled, program)
            return self._kernels

    def close(self) -> None:
        if self._kernels:
            self._kernels.unload()
            self._kernels = None


class Parser:
    """It serves one stream, and holds one batch until that has been waited for."""

    def __init__(self, entropy: CardEntropy, stream: Any) -> None:
        self._entropy, self._stream = entropy, stream
        self._host = HostParser(entropy.model.coder, entropy.channels, stream)
        self._device: DeviceParser | None = None
        self._last: HostParser | DeviceParser = self._host

    def queue(
        self, table: TileTable, tiles: Sequence[GivenTile], on_host: bool = False
    ) -> ParsedTiles:
        """It does not wait for the device. A tile that cannot be read gives zeros."""
        entropy, streams = self._entropy, [tile for tile in tiles if isinstance(tile, bytes)]
        if on_host or len(streams) < len(tiles) or not entropy.is_quicker_for(len(tiles)):
            self._last = self._host
            here = tiles if isinstance(tiles[0], HostTile) else entropy.parsed_on_host(table, tiles)
            return self._host.queue(table, here)
        _note_means_scales(table, tiles)
        self._last = self._device = self._device or DeviceParser(entropy.kernels(), self._stream)
        return self._device.queue(table, streams)

    @property
    def lacked_room(self) -> bool:
        """If so, a tile held far more than its size suggests: queue the batch again, `on_host`."""
        return bool((self._last.statuses() == NO_ROOM).any())

    def errors(self) -> dict[int, TDNetError]:
        """The keys are the places in the table of the damaged tiles, in rising order."""
        statuses = self._last.statuses()
        places = np.flatnonzero((statuses > 0) & (statuses != NO_ROOM)).tolist()
        return {place: damaged(FAULTS[statuses[place]]) for place in places}

    def free(self) -> None:
        self._host.free()
        if self._device:
            self._device.free()
        self._stream = None


class Writer:
    """It gathers the dense tiles of several runs, and writes them all in one launch."""

    def __init__(self, entropy: CardEntropy, stream: Any) -> None:
        self._entropy, self._stream = entropy, stream
        self._device: DeviceWriter | None = None
        self._arrays = [DeviceBuffer() for _ in ("symbols", "factors", "ranges")]

    def begin(self, table: TileTable) -> None:
        channels, count = self._entropy.channels, len(table)
        self._device = self._device or DeviceWriter(self._entropy.kernels(), self._stream)
        self._table, self._added = table, 0
        sizes = np.zeros((count + 1, len(self._arrays)), np.int64)  # in bytes, after a row of zeros
        sizes[1:, 0] = 2 * table["height"] * table["width"] * channels.total
        if table["chunks"].any():
            sizes[1:, 1:] = 2 * 3 * matrix_pitch(channels.depth) ** 2, 4 * 2 * MAX_CHUNKS
        self._starts = sizes.cumsum(axis=0).tolist()
        for array, size in zip(self._arrays, self._starts[-1], strict=True):
            array.reserve(size)

    def add(self, count: int, *dense: int) -> None:
        """The table's next tiles lie at these addresses: symbols, and any factors and ranges."""
        starts, ends = self._starts[self._added], self._starts[self._added + count]
        self._added += count
        for source, array, start, end in zip(dense, self._arrays, starts, ends, strict=False):
            driver.memcpy_dtod_async(array.address + start, source, end - start, self._stream)

    def queue(self) -> None:
        assert self._device
        self._device.queue(self._table, *(array.address for array in self._arrays))

    def streams(self) -> Sequence[bytes]:
        assert self._device
        return self._device.streams()

    def free(self) -> None:
        for held in (*self._arrays, self._device):
            if held:
                held.free()
        self._stream = None


def _note_means_scales(table: TileTable, tiles: Sequence[GivenTile]) -> None:
    table["means_scale"] = [isinstance(tile, bytes) and means_scale(tile, False) for tile in tiles]
