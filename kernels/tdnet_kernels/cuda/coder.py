"""The device's entropy coder takes a batch of tiles to and from the CPU's very streams.

The CUDA context must be current. A parser or a writer holds one batch, so wait for its stream
before queueing the next. With two, on two streams, one batch's copy overlaps the other's work.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycuda import driver

from tdnet_kernels._native import FAULTS, MAX_CHUNKS, TILE, DamagedStreamError
from tdnet_kernels.cuda.coder_source import READER_BYTES, WRITER_BYTES, CoderProgram
from tdnet_kernels.cuda.coder_tables import WARP
from tdnet_kernels.cuda.compiler import shared_limit
from tdnet_kernels.cuda.launcher import Module
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer, new_stream, wait_for
from tdnet_kernels.cuda.parsed import (
    Channels,
    GivenTile,
    Layout,
    ParsedTiles,
    TileTable,
    packed_tiles,
    parsed_on_host,
    starts_of,
)
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.entropy.streams import TileStream
from tdnet_kernels.tiles import block_side

# Any other status but 0 is damage, and its place in FAULTS has the words for it.
NO_ROOM = len(FAULTS)
SIGNATURES = {"parse_tiles": "PPPPi" + 8 * "P", "write_tiles": "PPPPi" + 7 * "P"}

# Photographs have at most 1.7 symbols that are not zero for each byte, and at quality 100 they take
# up to 61 bytes for each position.
_ENTRIES_A_BYTE, _BYTES_A_POSITION, _SPARE = 3, 64, 1024
_COUNTERS = 2  # ints, which a launch finds at zero
_BLOCK_OVERHEAD = 1024  # bytes of shared memory that the card itself takes
_WRITTEN_TILE = np.dtype([(name, np.int32) for name in ("status", "first", "head", "size")])


class CoderKernels(Module):
    """These are one model's, with its tables. All streams of a device share them."""

    def __init__(self, cubin: bytes, program: CoderProgram) -> None:
        super().__init__(cubin, SIGNATURES)
        self.channels, tuning = program.channels, program.tuning
        block = tuning.shared_bytes + _BLOCK_OVERHEAD
        limit = shared_limit(self.architecture) + _BLOCK_OVERHEAD
        warps = min(tuning.warps, limit // block)
        self.resident_warps = warps * self.multiprocessors
        for name in SIGNATURES:
            self.shape(name, WARP)
            self._functions[name].set_attribute(  # the rest is the cache that holds the weights
                driver.function_attribute.PREFERRED_SHARED_MEMORY_CARVEOUT,
                100 * warps * block // limit,  # the driver rounds up to a setting that it has
            )
        stream = new_stream()
        self.tables = MirroredBuffer(stream)
        self.tables.reserve((len(program.tables),), np.uint8).data[:] = program.tables
        self.tables.upload()
        wait_for(stream)

    def unload(self) -> None:
        self.tables.free()
        super().unload()


class _Batch:
    """It sends the counters, the order of work, the table and any streams in one copy."""

    def __init__(self, kernels: CoderKernels, stream: Any) -> None:
        self._kernels, self._stream = kernels, stream
        self._sent = MirroredBuffer(stream)
        self._scratch = DeviceBuffer()

    def free(self) -> None:
        for member in vars(self).values():
            if isinstance(member, DeviceBuffer | MirroredBuffer):
                member.free()
        self._stream = None

    def _send(self, table: TileTable, work: NDArray[Any], data: bytes = b"") -> tuple[int, int]:
        """It returns the addresses of the table and of the data."""
        order = np.argsort(-work, kind="stable").astype(np.int32)
        parts = [np.zeros(_COUNTERS, np.int32), order, table, np.frombuffer(data, np.uint8)]
        sizes = [part.nbytes for part in parts]
        host = self._sent.reserve((sum(sizes),), np.uint8)
        np.concatenate([part.view(np.uint8) for part in parts], out=host)
        self._sent.upload()
        return self._sent.address + sum(sizes[:2]), self._sent.address + sum(sizes[:3])

    def _launch(self, name: str, count: int, scratch_bytes: int, *addresses: int) -> None:
        warps = min(count, self._kernels.resident_warps)
        memory = self._kernels.tables.address, self._scratch.reserve(warps * scratch_bytes)
        order = self._sent.address, self._sent.address + 4 * _COUNTERS, count
        self._kernels.launch(name, (warps, 1, 1), self._stream, *memory, *order, *addresses)


class DeviceParser(_Batch):
    def __init__(self, kernels: CoderKernels, stream: Any) -> None:
        super().__init__(kernels, stream)
        self._parsed = DeviceBuffer()
        self._statuses = MirroredBuffer(stream)

    def queue(self, table: TileTable, streams: Sequence[bytes], roomy: bool = False) -> ParsedTiles:
        """It parses a stream for each tile of the table, and fills in the table's places.

        A symbol can cost next to nothing, so a stream may hold more than its size suggests. Its
        status is then NO_ROOM, which cannot happen with `roomy`, at 1.2 MB for a whole tile.
        """
        channels = self._kernels.channels
        _check(table, channels)
        sizes = np.fromiter(map(len, streams), np.int64, len(table))
        most = np.minimum(table["rows"], table["height"]) * table["width"] * channels.detail
        table["room"] = most if roomy else np.minimum(most, _ENTRIES_A_BYTE * sizes + _SPARE)
        table["first_byte"], table["bytes"] = starts_of(sizes), sizes
        layout = Layout(table, channels)
        self._statuses.reserve((len(table),), np.int32)
        work = sizes * table["rows"] // table["height"]
        tiles, data = self._send(table, work, b"".join(streams))
        parsed = layout.offsets.moved(self._parsed.reserve(layout.size))
        parsed = parsed._replace(tiles=tiles, statuses=self._statuses.address)
        self._launch("parse_tiles", len(table), READER_BYTES, data, *parsed)
        self._statuses.download()
        return parsed

    def statuses(self) -> NDArray[np.int32]:
        """There is one for each tile, once the stream has been waited for."""
        return self._statuses.host.copy()


class HostParser:
    """It gives what DeviceParser does, and is quicker for a few tiles. No tile lacks room here."""

    def __init__(self, coder: TileCoder, channels: Channels, stream: Any) -> None:
        self._coder, self._channels = coder, channels
        self._parsed = MirroredBuffer(stream)
        self._statuses = np.zeros(0, np.int32)

    def queue(self, table: TileTable, streams: Sequence[GivenTile]) -> ParsedTiles:
        _check(table, self._channels)
        tiles = [parsed_on_host(self._coder, *job) for job in zip(table, streams, strict=True)]
        self._statuses = np.array([tile.status for tile in tiles], np.int32)
        buffer, offsets = packed_tiles(table, tiles, self._channels)
        self._parsed.reserve(buffer.shape, np.uint8)[:] = buffer
        self._parsed.upload()
        return offsets.moved(self._parsed.address)

    def statuses(self) -> NDArray[np.int32]:
        return self._statuses

    def free(self) -> None:
        self._parsed.free()


class DeviceWriter(_Batch):
    def __init__(self, kernels: CoderKernels, stream: Any) -> None:
        super().__init__(kernels, stream)
        self._rooms, self._packed = DeviceBuffer(), DeviceBuffer()
        self._results = MirroredBuffer(stream)
        self._fetched: NDArray[np.uint8] = np.empty(0, np.uint8)

    def queue(self, table: TileTable, symbols: int, factors: int = 0, ranges: int = 0) -> None:
        """The arrays are dense, as common.cu lays them out, and must last until `streams`."""
        channels = self._kernels.channels
        _check(table, channels)
        self._table, self._dense = table.copy(), (symbols, factors, ranges)
        positions = table["height"].astype(np.int64) * table["width"]
        self._table["first_start"] = starts_of(positions + 1)
        factor_bytes = np.where(table["chunks"] > 0, channels.depth**2, 0)
        self._write(_BYTES_A_POSITION * positions + factor_bytes + _SPARE)

    def streams(self) -> list[TileStream]:
        """It waits for them. As on the CPU, a symbol that no stream can hold is an error."""
        wait_for(self._stream)
        if (self._results.host["status"] == NO_ROOM).any():
            self._write(
                np.maximum(self._table["bytes"], self._results.host["size"], dtype=np.int64)
            )
            wait_for(self._stream)
        results = self._results.host
        if status := results["status"].max():
            raise DamagedStreamError(FAULTS[status])
        total = max(int(results["size"].sum()), 1)
        if total > self._fetched.size:
            self._fetched = driver.pagelocked_empty(2 * total, np.uint8)
        driver.memcpy_dtoh_async(self._fetched[:total], self._packed.address, self._stream)
        wait_for(self._stream)
        data = self._fetched[:total].tobytes()
        return [TileStream(data[at : at + size], head) for _, at, head, size in results.tolist()]

    def free(self) -> None:
        self._fetched = np.empty(0, np.uint8)
        super().free()

    def _write(self, rooms: NDArray[np.int64]) -> None:
        table, size = self._table, int(rooms.sum())
        table["first_byte"], table["bytes"] = starts_of(rooms), rooms
        self._results.reserve((len(table),), _WRITTEN_TILE)
        targets = self._rooms.reserve(size), self._packed.reserve(size), self._results.address
        tiles, _ = self._send(table, rooms)
        self._launch("write_tiles", len(table), WRITER_BYTES, tiles, *self._dense, *targets)
        self._results.download()


def _check(table: TileTable, channels: Channels) -> None:
    """The kernels trust the table."""
    sides = np.stack([table["height"], table["width"]], axis=1)
    modes = np.column_stack([sides, np.full(len(table), channels.depth)])
    chunks, ranks = table["chunks"], table["ranks"]
    if not (
        len(table)
        and ((sides > 0) & (sides <= TILE) & (sides % block_side(channels.mean_planes) == 0)).all()
        and ((chunks >= 0) & (chunks <= MAX_CHUNKS) & (table["rows"] >= 0)).all()
        and ((ranks > 0) & (ranks <= modes))[chunks > 0].all()
    ):
        raise ValueError("a tile's size, ranks or chunks do not fit the model")
