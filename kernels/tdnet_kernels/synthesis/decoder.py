"""A light network's parse, Tucker layer, synthesis and filter run here, without the GIL."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels import _native
from tdnet_kernels.entropy.coder import Limit, TileCoder, tucker_part
from tdnet_kernels.entropy.streams import means_scale
from tdnet_kernels.tiles import TileCode, Truncation

_FULL_RANK: tuple[int, bool, tuple[int, int, int], bool] = (0, True, (0, 0, 0), False)


class CodedPicture(NamedTuple):
    """Tiles are numbered row by row. Of codes, only those near the wanted pixels need be there."""

    tiles: Sequence[bytes] | dict[int, TileCode]
    size: tuple[int, int]  # height and width, in positions
    step: float
    log_step: int
    truncation: Truncation | None


def checked_weights(arrays: Mapping[str, NDArray[np.floating]]) -> _native.SynthesisWeights:
    """It raises ValueError, with the array's name, for what the format does not allow."""
    return _native.SynthesisWeights(
        {name: np.require(array, np.float32, ["C", "ALIGNED"]) for name, array in arrays.items()}
    )


class LightDecoder:
    """Threads may share it. It uses the instruction set of its coder."""

    def __init__(self, coder: TileCoder, weights: Mapping[str, NDArray[np.floating]]) -> None:
        self._coder, self.arrays = coder, weights
        self._weights = checked_weights(weights)

    def start(
        self,
        picture: CodedPicture,
        pixels: NDArray[np.uint8 | np.float32],
        corner: tuple[int, int] = (0, 0),
        preview: bool = False,
        threads: int = 1,
        last_pass: _native.LastPass = _native.LastPass.SMOOTHER,
    ) -> _native.Decoding:
        """The tasks fill `pixels` with the picture from `corner` (top, left) on.

        Up to `threads` threads then call `work` on the result until it returns False. That raises
        DamagedStreamError for what no encoder writes. A preview has one pixel a position.
        Floats are not rounded, and go from 0 to 1.
        """
        tiles, size, step, log_step, truncation = picture
        group = _FULL_RANK
        if truncation is not None:
            ranks, at_maxima = truncation.ranks, truncation.levels_at_maxima
            group = (truncation.chunks, truncation.aligned, ranks, at_maxima)
        return _native.Decoding(
            self._coder.native,
            self._weights,
            _native_codes(tiles, truncation)
            if isinstance(tiles, dict)
            else [(stream, means_scale(stream, preview)) for stream in tiles],
            size,
            step,
            log_step,
            group,
            pixels,
            corner,
            preview,
            threads,
            last_pass,
        )

    def limit(self, code: TileCode) -> Limit:
        """It times the multiplications of a tile at full rank, with nothing else to wait for."""
        return Limit(*_native.synthesis_limit(self._coder.native, self._weights, code.symbols))


def _native_codes(
    codes: Mapping[int, TileCode], truncation: Truncation | None
) -> dict[int, tuple[NDArray[np.int16], "_native._Part"]]:
    return {
        number: (np.ascontiguousarray(code.symbols), tucker_part(code, truncation))
        for number, code in codes.items()
    }
