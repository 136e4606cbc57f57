"""The rest of TDNet knows the learned layer only by this interface.

Every header here is that of a learned layer, as `Header.learned` gives it. A job's planes
hold bytes or a signal, and one batch may have both. A decoded signal is clamped, but not rounded.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from tdnet.bitstream.header import Header
from tdnet.bitstream.tiling import Box
from tdnet.errors import TDNetError
from tdnet.images.pixels import BYTES
from tdnet.images.planes import Planes
from tdnet.model.folder import Model
from tdnet.support.attempts import Attempt
from tdnet_kernels.tiles import TileCode

Streams: TypeAlias = Sequence[bytes]  # one a tile, row by row
Codes: TypeAlias = dict[Box, TileCode]  # the symbols of tiles, before CABAC


class UnavailableError(TDNetError):
    """This machine lacks a GPU, a driver or a package that the backend needs."""


class EncodeJob(NamedTuple):
    header: Header
    rgb: Planes


class DecodeJob(NamedTuple):
    header: Header
    tiles: Streams | Codes  # an effort tries codes that it has not written
    region: Box  # in pixels
    into: Planes  # RGB or grey, of the region's size, on the host or from the coder's `empty`
    wanted: Sequence[Box] | None = None  # positions; the other pixels may be left unwritten
    shrink: float = 1  # the pixels will be, so a coder may leave out what would then hardly show


class LearnedCoder(Protocol):
    """It runs one model, and schedules its own work. Several threads may call it at once."""

    backend: str
    model: Model
    gpus: tuple[int, ...]  # it reads planes that lie on these, or on the host

    def encode(self, jobs: Sequence[EncodeJob]) -> list[Attempt[Streams]]: ...

    def decode(self, jobs: Sequence[DecodeJob]) -> list[Attempt[None]]:
        """Only the tiles that can reach a job's region are read."""

    def analyse(self, job: EncodeJob, step: float) -> Codes:
        """This is `encode` at any step, up to where CABAC would begin."""

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any] = BYTES) -> Planes:
        """The planes are packed, and lie on the coder's device."""

    def close(self) -> None: ...
