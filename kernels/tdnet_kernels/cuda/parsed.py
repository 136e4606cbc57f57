"""A batch's parsed tiles, as parsed.cu lays them out on the device."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels._native import MAX_CHUNKS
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
        return self._make(address + offset for offset in self)


_TYPES = PARSED_TILE, np.int16, np.int32, np.uint32, np.int16, np.int32, np.int32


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
        if max(totals) > np.iinfo(np.int32).max:
            raise ValueError(f"{len(table)} tiles are too many for one batch")
        for name, length in lengths.items():
            table[name] = np.cumsum(length) - length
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


def packed_codes(
    table: TileTable, codes: Sequence[TileCode], channels: Channels
) -> tuple[NDArray[np.uint8], ParsedTiles]:
    """It returns a buffer to upload, and the offsets in it, for tiles that the host has parsed."""
    details = [code.symbols[..., channels.mean_planes :] for code in codes]
    table["room"] = [np.count_nonzero(detail) for detail in details]
    layout = Layout(table, channels)
    buffer = np.zeros(layout.size, np.uint8)
    tiles, means, starts, entries, factors, ranges, _ = layout.views(buffer)
    tiles[:] = table

    def put(array: NDArray[Any], first: int, values: NDArray[Any]) -> None:
        array[first : first + values.size] = values.ravel()

    for index, (tile, code, detail) in enumerate(zip(table, codes, details, strict=True)):
        if planes := channels.mean_planes:
            blocks = tile["height"] // MEAN_BLOCK, MEAN_BLOCK, -1, MEAN_BLOCK, planes
            put(
                means, tile["first_mean"], code.symbols[..., :planes].reshape(blocks).swapaxes(1, 2)
            )
        ends = np.cumsum(np.count_nonzero(detail, axis=2))
        put(starts, tile["first_start"], tile["first_entry"] + np.append(0, ends))
        places = np.nonzero(detail)
        put(entries, tile["first_entry"], detail[places].astype(np.uint32) << 16 | places[2])
        if code.factors:
            put(factors, tile["first_factor"], np.concatenate(code.factors, axis=None))
            put(ranges, index * MAX_CHUNKS * 2, code.ranges)
    return buffer, layout.offsets
