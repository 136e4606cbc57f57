from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

ALIGNED_ONE: int
MAX_SLOPE: int
RANGE_UNIT: int
MAX_RANGE: int
MAX_SYMBOL: int
OFFSET_UNIT: int
MAX_CHUNKS: int
TILE: int
LANES: int
STAGE: int
MAX_FEATURE: int
SCALE_ENTRIES: int
SCALE_ORIGIN: int
SCALE_BINS: int
FRACTION_BINS: int
UNARY_STEPS: int

_Symbols: TypeAlias = NDArray[np.int16]
_Part: TypeAlias = tuple[bool, Sequence[int], Sequence[_Symbols], NDArray[np.int32]] | None

class DamagedStreamError(ValueError): ...

def has_simd() -> bool: ...

class TileCoder:
    def __init__(self, tables: Mapping[str, NDArray[np.int32]], simd: bool) -> None: ...
    def encode(self, symbols: _Symbols, rate: int, part: _Part) -> bytes: ...
    def decode(
        self, jobs: list[tuple[bytes, _Symbols, _Part]], rate: int, means_only: bool
    ) -> None: ...
    def choose_rounding(
        self, symbols: _Symbols, rate: int, part: _Part, offsets: NDArray[np.int8], price: float
    ) -> None: ...
    def tally(
        self, symbols: _Symbols, rate: int, part: _Part, counts: NDArray[np.int64]
    ) -> None: ...
