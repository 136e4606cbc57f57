from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

SHARED_SOURCE: str
FAULTS: list[str]
LIGHT_CHANNELS: int
ALIGNED_ONE: int
MAX_SLOPE: int
RANGE_UNIT: int
MAX_RANGE: int
MAX_SYMBOL: int
MAX_MEANS_SCALE: int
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
_Stream: TypeAlias = tuple[bytes, int]
_Part: TypeAlias = tuple[bool, Sequence[int], Sequence[_Symbols], NDArray[np.int32]] | None

class DamagedStreamError(ValueError): ...

def instruction_sets() -> list[str]: ...
def write_rounded(values: NDArray[np.float32], out: _Symbols) -> None: ...
def parse_limit(coder: TileCoder, symbols: _Symbols, log_step: int) -> tuple[int, float]: ...
def synthesis_limit(
    coder: TileCoder, weights: SynthesisWeights, symbols: _Symbols
) -> tuple[int, float]: ...

class TileCoder:
    def __init__(self, tables: Mapping[str, NDArray[np.int32]], instruction_set: str) -> None: ...
    def encode(self, symbols: _Symbols, log_step: int, part: _Part) -> tuple[bytes, int]: ...
    def decode(self, jobs: list[tuple[_Stream, _Symbols, _Part]], log_step: int) -> None: ...
    def parse(
        self,
        stream: _Stream,
        height: int,
        width: int,
        rows: int,
        log_step: int,
        chunks: int,
        aligned: int,
        ranks: Sequence[int],
        /,
    ) -> list[bytes]: ...
    def choose_rounding(
        self, symbols: _Symbols, log_step: int, part: _Part, offsets: NDArray[np.int8], price: float
    ) -> None: ...
    def position_bits(
        self, symbols: _Symbols, log_step: int, part: _Part, bits: NDArray[np.float32]
    ) -> None: ...
    def tally(
        self, symbols: _Symbols, log_step: int, part: _Part, counts: NDArray[np.int64]
    ) -> None: ...

def resize(source: NDArray[np.uint8], target: NDArray[np.uint8]) -> None: ...

class SynthesisWeights:
    def __init__(self, arrays: Mapping[str, NDArray[np.float32]]) -> None: ...

class LastPass(Enum):
    TRANSFORM = 0
    FILTER = 1
    SMOOTHER = 2

class Decoding:
    def __init__(
        self,
        coder: TileCoder,
        weights: SynthesisWeights,
        tiles: Sequence[_Stream] | dict[int, tuple[_Symbols, _Part]],
        size: tuple[int, int],
        step: float,
        log_step: int,
        group: tuple[int, bool, tuple[int, int, int], bool],
        pixels: NDArray[np.uint8 | np.float32],
        corner: tuple[int, int],
        preview: bool,
        threads: int,
        last_pass: LastPass,
    ) -> None: ...
    def keep_to(self, areas: Sequence[tuple[int, int, int, int]], /) -> None: ...
    def useful_threads(self) -> int: ...
    def work(self, tasks: int) -> bool: ...
    def cancel(self) -> None: ...
    def seconds(self) -> tuple[float, float, float]: ...

_Bytes: TypeAlias = NDArray[np.uint8]
_Colours: TypeAlias = NDArray[np.uint32]
_Mask: TypeAlias = NDArray[np.bool_]

def finds_graphics(rows: _Bytes) -> bool: ...
def is_grey(pixels: _Bytes) -> bool: ...
def lossless_bytes(
    pixels: _Bytes, alpha: _Bytes | None, enough: float, expects_copies: bool
) -> float: ...
def write_colours(pixels: _Bytes, out: _Colours) -> None: ...
def write_steps(colours: _Colours, down: _Bytes, across: _Bytes) -> None: ...
def write_is_among(colours: _Colours, wanted: _Colours, out: _Mask) -> None: ...
def write_novelty(colours: _Colours, starts: _Mask, out: NDArray[np.float32]) -> None: ...
def write_best_shares(
    gains: NDArray[np.float32], rounds: int, out: NDArray[np.float32]
) -> None: ...
def write_filled(pixels: _Bytes, known: _Mask, out: _Bytes) -> None: ...
def tally_alpha(piece: _Bytes, out: _Mask) -> tuple[int, int]: ...
def blend_over(piece: _Bytes, out: _Bytes) -> None: ...

_Floats: TypeAlias = NDArray[np.float32]

def write_shown(
    signal: _Floats,
    light: _Floats,
    gain: _Floats,
    levels: _Bytes,
    peak: float,
    out: _Bytes,
    instruction_set: str = ...,
) -> None: ...
def write_converted(
    samples: NDArray[Any],
    conversion: Sequence[float],
    out: NDArray[Any],
    instruction_set: str = ...,
) -> None: ...
def write_light(pixels: _Bytes, light: _Floats, out: _Floats) -> None: ...
def write_xyb(
    planes: _Floats,
    cones: Sequence[Sequence[float]],
    xyb: Sequence[Sequence[float]],
    out: _Floats,
    instruction_set: str = ...,
) -> None: ...
def write_error_sums(
    original: _Floats,
    decoded: _Floats,
    window: Sequence[float],
    floors: tuple[float, float],
    block: int,
    out: _Floats,
    instruction_set: str = ...,
) -> None: ...
