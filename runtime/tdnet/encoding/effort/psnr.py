"""Symbols are rounded again for PSNR, once the error that the real decoder leaves is known.

The compact encoder is nearly linear at a fine step, so it turns the picture's error into the
latent's. A symbol plus its error is where it should lie; the coder then weighs that against bits.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import Box
from tdnet.encoding.effort.refiner import Refiner
from tdnet.images.pixels import SIGNAL, Pixels
from tdnet.learned.interface import Codes
from tdnet.metrics.psnr import psnr
from tdnet.model.steps import SQUARED_STEPS_PER_BIT
from tdnet.support.threads import serial_blas
from tdnet_kernels._native import OFFSET_UNIT
from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker import decomposition, layer, quantizer
from tdnet_kernels.tucker.factors import orthonormalise

_FINENESS = 16  # the error is encoded with a step this many times smaller
_SHARE = 0.9  # of the error that is corrected at once, since all symbols move together
_ROUNDING_PRICES = (0.105, 0.08, 0.055)  # squared steps a bit


class PsnrRefiner(Refiner):
    _last: tuple[Codes, Pixels] | None = None  # the next pass starts from these

    def error_bits(self, codes: Codes) -> float:
        decibels = psnr(self.rgb, self._picture(codes))
        squared = self.rgb.size * math.pow(10, -decibels / 10)
        return squared / self.step**2 / SQUARED_STEPS_PER_BIT

    def proposals(self, codes: Codes, number: int) -> Iterator[Codes]:
        model, truncation = self.model, self.truncation
        picture = _error_picture(self.rgb, self._picture(codes))
        errors = self.at_full_rank(self.step / _FINENESS, picture)

        def round_again(tile: Box, price: float) -> TileCode:
            planes = model.manifest.mean_planes
            code, offsets = _corrected(codes[tile], errors[tile], planes, truncation)
            return model.coder.choose_rounding(code, self.log_step, truncation, offsets, price)

        for price in _ROUNDING_PRICES:
            with serial_blas.held():
                proposal = {tile: round_again(tile, price) for tile in codes}
            yield proposal

    def _picture(self, codes: Codes) -> Pixels:
        if not self._last or self._last[0] is not codes:
            self._last = codes, self.decoded(codes, self.whole)
        return self._last[1]


def _error_picture(original: Pixels, decoded: Pixels) -> Pixels:
    """Their difference is held around mid-grey."""
    if decoded.dtype == SIGNAL:
        return np.asarray(np.clip(original - decoded + 0.5, 0, 1))
    errors = np.empty_like(decoded)
    for wanted, found, row in zip(original, decoded, errors, strict=True):
        row[:] = np.clip(wanted.astype(np.int16) - found + 128, 0, 255)
    return errors


def _corrected(
    code: TileCode, error: TileCode, planes: int, truncation: Truncation | None
) -> tuple[TileCode, NDArray[np.int8]]:
    """It gives the symbols nearest to where they should lie, and how far off each still is."""
    move = error.symbols * np.float32(_SHARE / _FINENESS)
    move[..., :planes] = 0  # the means are rounded well enough, and mid-grey is not quite zero
    parts = layer.dequantize(code, truncation)
    base = parts.base.shape[-1]
    wanted = parts.base + move[..., :base]
    symbols = quantizer.round_uniformly(wanted)
    offsets = wanted - symbols
    if code.factors:
        bases = [orthonormalise(factor) for factor in code.factors]
        wanted = parts.core + decomposition.project(move[..., base:], bases)
        core = quantizer.quantize(wanted, code.ranges)
        symbols = np.dstack([symbols, core])
        offsets = np.dstack([offsets, wanted - quantizer.dequantize(core, code.ranges)])
    fixed = np.clip(offsets * OFFSET_UNIT, -127, 127).astype(np.int8)
    return TileCode(symbols, code.factors, code.ranges), fixed
