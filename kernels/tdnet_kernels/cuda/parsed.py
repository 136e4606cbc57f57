"""A batch's parsed tiles lie on the device as parsed.cu lays them out."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels._native import FAULTS, MAX_CHUNKS, DamagedStreamError
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.tiles import MEAN_BLOCK, TileCode, Truncation

_GIVEN = "height", "width", "rows", "log_step", "chunks", "aligned"
_STREAM = "means_scale", "first_byte", "bytes"
_PLACED = "first_mean", "first_start", "first_factor", "first_entry", "room"
PARSED_TILE = np.dtype(
    [(name, np.int32) for name in _GIVEN]
    + [("ranks", np.int32, 3)]
    + [(name, np.int32) for name in _STREAM + _PLACED]
)
_ALIGNMENT = 256  # bytes

TileTable = NDArray[np.void]


class Channels(NamedTuple):
    """This is a model's `layout`."""

    total: int
    base: int
    mean_planes: int

    @property
    def depth(self) -> int:
        return self.total - self.base

    @property
    def detail(self) -> int:
        return self.total - self.mean_planes


class ParsedTiles(NamedTuple):
    """These are the arrays' addresses on the device, or their offsets in one buffer."""

    tiles: int
    means: int
    starts: int
    entries: int
    factors: int
    ranges: int
    statuses: int

    def moved(self, address: int) -> Self:
        return type(self)(*(address + offset for offset in self))


_TYPES: tuple[Any, ...] = PARSED_TILE, np.int16, np.int32, np.uint32, np.int16, np.int32, np.int32


def tile_table(
    sizes: NDArray[np.integer] | Sequence[tuple[int, int]],
    log_step: int,
    truncation: Truncation | None,
    channels: Channels,
) -> TileTable:
    """The table has a whole tile for each (height, width). Those of a batch may be concatenated."""
    heights, widths = np.reshape(sizes, (-1, 2)).T
    table = np.zeros(len(heights), PARSED_TILE)
    table["height"] = table["rows"] = heights
    table["width"], table["log_step"] = widths, log_step
    if truncation:
        table["chunks"], table["aligned"] = truncation.chunks, truncation.aligned
        for height, width in set(zip(heights.tolist(), widths.tolist(), strict=True)):
            ranks = truncation.tile_ranks(height, width, channels.total)
            table["ranks"][(heights == height) & (widths == width)] = ranks
    return table


def starts_of(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    """The kernels count in 32 bits."""
    ends = np.cumsum(lengths)
    if ends.max(initial=0) >= np.iinfo(np.int32).max:
        raise ValueError(f"{len(lengths)} tiles are too many for one batch")
    return ends - lengths


class Layout:
    """It places the tiles in one buffer, given their `room`, and notes the places in the table."""

    def __init__(self, table: TileTable, channels: Channels) -> None:
        heights, widths = table["height"].astype(np.int64), table["width"].astype(np.int64)
        squares = heights**2 + widths**2 + channels.depth**2
        lengths = {
            "first_mean": heights * widths * channels.mean_planes,
            "first_start": heights * widths + 1,
            "first_entry": table["room"].astype(np.int64),
            "first_factor": np.where(table["chunks"] > 0, squares, 0),
        }
        totals = [int(length.sum()) for length in lengths.values()]
        for name, length in lengths.items():
            table[name] = starts_of(length)
        self._counts = len(table), *totals, len(table) * MAX_CHUNKS * 2, len(table)
        offsets, self.size = [], 0
        for count, kind in zip(self._counts, _TYPES, strict=True):
            offsets.append(self.size)
            self.size += -(-count * np.dtype(kind).itemsize // _ALIGNMENT) * _ALIGNMENT
        self.offsets = ParsedTiles(*offsets)

    def views(self, buffer: NDArray[np.uint8]) -> list[NDArray[Any]]:
        """The arrays are in the order of ParsedTiles."""
        return [
            np.frombuffer(buffer, kind, count, offset)
            for kind, count, offset in zip(_TYPES, self._counts, self.offsets, strict=True)
        ]


class HostTile(NamedTuple):
    """Its starts count from 0. An array that is too short stands for zeros."""

    means: NDArray[np.int16]
    starts: NDArray[np.integer]
    channels: NDArray[np.integer]
    symbols: NDArray[np.int16]
    ranges: NDArray[np.int32]
    factors: NDArray[np.int16]
    status: int = 0


GivenTile = bytes | TileCode | HostTile


def parsed_on_host(coder: TileCoder, tile: np.void, stream: GivenTile) -> HostTile:
    """`tile` is a row of the table."""
    if isinstance(stream, HostTile):
        return stream
    if isinstance(stream, TileCode):
        return _sparse(stream, int(coder.tables["layout"][2]))
    shape = [tile[name].tolist() for name in (*_GIVEN, "ranks")]
    job = stream, int(tile["means_scale"])
    try:
        status, arrays = 0, coder.native.parse(job, *shape)
    except DamagedStreamError as error:
        status, arrays = FAULTS.index(str(error)), 8 * [b""]
    means, starts, channels, symbols, ranges, *factors = arrays
    return HostTile(
        np.frombuffer(means, np.int16),
        np.frombuffer(starts, np.int32),
        np.frombuffer(channels, np.int16),
        np.frombuffer(symbols, np.int16),
        np.frombuffer(ranges, np.int32),
        np.frombuffer(b"".join(factors), np.int16),
        status,
    )


def packed_tiles(
    table: TileTable, tiles: Sequence[HostTile], channels: Channels
) -> tuple[NDArray[np.uint8], ParsedTiles]:
    """It returns a buffer to upload, and the offsets in it."""
    table["room"] = [len(tile.symbols) for tile in tiles]
    layout = Layout(table, channels)
    buffer = np.zeros(layout.size, np.uint8)
    rows, means, starts, entries, factors, ranges, statuses = layout.views(buffer)
    rows[:], statuses[:] = table, [tile.status for tile in tiles]
    for index, (row, tile) in enumerate(zip(table, tiles, strict=True)):
        packed = tile.symbols.astype(np.uint32) << 16 | tile.channels.astype(np.uint32)
        for array, first, values in (
            (means, row["first_mean"], tile.means),
            (starts, row["first_start"], tile.starts),
            (entries, row["first_entry"], packed),
            (factors, row["first_factor"], tile.factors),
            (ranges, index * MAX_CHUNKS * 2, tile.ranges),
        ):
            array[first : first + values.size] = values.ravel()
    starts += np.repeat(table["first_entry"], table["height"] * table["width"] + 1)
    return buffer, layout.offsets


def packed_codes(
    table: TileTable, codes: Sequence[TileCode], channels: Channels
) -> tuple[NDArray[np.uint8], ParsedTiles]:
    """This is `packed_tiles` for dense symbols."""
    return packed_tiles(table, [_sparse(code, channels.mean_planes) for code in codes], channels)


def _sparse(code: TileCode, planes: int) -> HostTile:
    means, detail = np.split(code.symbols, [planes], axis=2)
    if planes:
        means = means.reshape(len(means) // MEAN_BLOCK, MEAN_BLOCK, -1, MEAN_BLOCK, planes)
    places = np.nonzero(detail)
    return HostTile(
        means.swapaxes(1, 2),
        np.append(0, np.cumsum(np.count_nonzero(detail, axis=2))),
        places[2],
        detail[places],
        code.ranges if code.factors else np.zeros(0, np.int32),
        np.concatenate([np.zeros(0, np.int16), *code.factors], axis=None),
    )
