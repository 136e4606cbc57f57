"""CABAC and the integer context model take a tile to one independent stream, and back."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels import _native
from tdnet_kernels.entropy.streams import TileStream, means_scale
from tdnet_kernels.tiles import TileCode, Truncation

DECISIONS = 2 + 2 * _native.UNARY_STEPS
# [mean planes, detail][scale bin][fraction bin][decision][zeros, ones]
COUNTS_SHAPE = (2, _native.SCALE_BINS, _native.FRACTION_BINS, DECISIONS, 2)


class Limit(NamedTuple):
    """A stage cannot do without this work, which alone has just taken so long."""

    operations: int
    seconds: float


class TileCoder:
    """Threads may share it, and it releases the GIL. `log_step` is 64 x log2 of the step.

    Every instruction set gives the same bytes. By default it takes the processor's fastest.
    """

    def __init__(
        self, tables: Mapping[str, NDArray[np.integer]], instruction_set: str | None = None
    ) -> None:
        widened = {
            name: np.require(table, np.int32, ["C", "ALIGNED"]) for name, table in tables.items()
        }
        self.native = _native.TileCoder(widened, instruction_set or _native.instruction_sets()[0])
        self.tables = tables
        self._channels = int(tables["layout"][0])

    def choose_rounding(
        self,
        code: TileCode,
        log_step: int,
        truncation: Truncation | None,
        offsets: NDArray[np.int8],
        price: float,
    ) -> TileCode:
        """A detail symbol moves by one if the bits saved, at `price` squared steps, pay for it.

        The unrounded values are the symbols plus `offsets` / OFFSET_UNIT.
        """
        symbols, offsets = np.array(code.symbols, order="C"), np.ascontiguousarray(offsets)
        self.native.choose_rounding(
            symbols, log_step, tucker_part(code, truncation), offsets, price
        )
        return TileCode(symbols, code.factors, code.ranges)

    def encode(self, code: TileCode, log_step: int, truncation: Truncation | None) -> TileStream:
        symbols = np.ascontiguousarray(code.symbols)
        return TileStream(*self.native.encode(symbols, log_step, tucker_part(code, truncation)))

    def decode(
        self, stream: bytes, size: tuple[int, int], log_step: int, truncation: Truncation | None
    ) -> TileCode:
        """`size` is (height, width). Raises DamagedStreamError for what no encoder writes."""
        return self.decode_many([(stream, size)], log_step, truncation)[0]

    def decode_many(
        self,
        tiles: Sequence[tuple[bytes, tuple[int, int]]],
        log_step: int,
        truncation: Truncation | None,
        means_only: bool = False,
    ) -> list[TileCode]:
        """This is `decode`, without waiting for the GIL between tiles."""
        codes = [self._blank(size, truncation) for _, size in tiles]
        jobs = [
            ((stream, means_scale(stream, means_only)), code.symbols, tucker_part(code, truncation))
            for (stream, _), code in zip(tiles, codes, strict=True)
        ]
        self.native.decode(jobs, log_step)
        return codes

    def position_bits(
        self, code: TileCode, log_step: int, truncation: Truncation | None
    ) -> NDArray[np.float32]:
        """The (height, width) array has what each position's detail costs in the stream."""
        symbols = np.ascontiguousarray(code.symbols)
        bits = np.zeros(symbols.shape[:2], np.float32)
        self.native.position_bits(symbols, log_step, tucker_part(code, truncation), bits)
        return bits

    def tally(
        self,
        code: TileCode,
        log_step: int,
        truncation: Truncation | None,
        counts: NDArray[np.int64],
    ) -> None:
        """Add the tile's binary decisions to `counts`, which has COUNTS_SHAPE."""
        symbols = np.ascontiguousarray(code.symbols)
        self.native.tally(symbols, log_step, tucker_part(code, truncation), counts)

    def limit(self, code: TileCode, log_step: int) -> Limit:
        """It times the bare arithmetic decoder on the binary decisions of a tile at full rank."""
        return Limit(*_native.parse_limit(self.native, code.symbols, log_step))

    def _blank(self, size: tuple[int, int], truncation: Truncation | None) -> TileCode:
        symbols = np.zeros((*size, self._channels), np.int16)
        if truncation is None:
            return TileCode(symbols)
        sides = (*size, self._channels - truncation.base_channels)
        factors = tuple(np.zeros((side, side), np.int16) for side in sides)
        return TileCode(symbols, factors, np.zeros((truncation.chunks, 2), np.int32))


def tucker_part(code: TileCode, truncation: Truncation | None) -> "_native._Part":
    """The native code takes a tile's factors and ranges in this form."""
    if truncation is None:
        return None
    ranks = truncation.tile_ranks(*code.symbols.shape)
    factors = [np.ascontiguousarray(factor) for factor in code.factors]
    return truncation.aligned, ranks, factors, np.ascontiguousarray(code.ranges)
