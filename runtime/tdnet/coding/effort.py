"""The slow efforts: rounding again, once the error that the real decoder leaves is known.

The compact encoder is nearly linear at a fine step, so it turns the picture's error into the
latent's. A symbol plus its error is where it should lie; the coder then weighs that against bits.
"""

import numpy as np
from numpy.typing import NDArray

from tdnet.engine.manifest import Manifest
from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet_kernels._native import OFFSET_UNIT
from tdnet_kernels.tiles import TileCode, Truncation

DEFAULT_EFFORT = 1
FINENESS = 16  # the error is encoded with a step this many times smaller
SQUARED_STEPS_PER_BIT = 0.105
_SHARE = 0.9  # of the error that is corrected at once, since all symbols move together
_PASSES = {1: 0, 2: 1, 3: 3}


def passes_for(effort: int, manifest: Manifest) -> int:
    if effort not in tuple(_PASSES):
        raise TDNetError(f"there is no effort {effort}; give 1, 2 or 3.")
    if _PASSES[effort] and (manifest.arch, manifest.layer) != ("compact", "aligned"):
        raise TDNetError(
            f"effort {effort} needs the compact network with the aligned layer; leave it out."
        )
    return _PASSES[effort]


def error_picture(original: Pixels, decoded: Pixels) -> Pixels:
    """Their difference, around mid-grey. It takes the place of `decoded`."""
    for wanted, row in zip(original, decoded, strict=True):
        row[:] = np.clip(wanted.astype(np.int16) - row + 128, 0, 255)
    return decoded


def corrected(
    code: TileCode, error: TileCode, planes: int, truncation: Truncation | None
) -> tuple[TileCode, NDArray[np.int8]]:
    """The symbols nearest to where they should lie, and how far off each still is."""
    from tdnet_kernels.tucker import decomposition, layer, quantizer
    from tdnet_kernels.tucker.factors import orthonormalise

    move = error.symbols * np.float32(_SHARE / FINENESS)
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
