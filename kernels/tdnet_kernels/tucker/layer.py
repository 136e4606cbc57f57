"""The Tucker decomposition layer (Section IV-B, Algorithm 1), on a CPU and in training.

Its four steps are decompose, quantize, dequantize and reconstruct. Tiles are
(..., height, width, channels) in units of the step, as NumPy arrays or torch tensors.
"""

from typing import NamedTuple

from tdnet_kernels.tiles import Array, TileCode, Truncation, array_namespace
from tdnet_kernels.tucker import decomposition, quantizer
from tdnet_kernels.tucker.factors import aligned_factor, orthonormalise, principal_factor


class Decomposed(NamedTuple):
    base: Array  # the channels that go round the decomposition: all of them at full rank
    core: Array = None
    factors: tuple[Array, ...] = ()  # as they are sent


def decompose(tile: Array, truncation: Truncation | None) -> Decomposed:
    """Lines 1 to 7, and the core by Eq. (12) in the factors as the decoder will have them."""
    if truncation is None:
        return Decomposed(tile)
    xp = array_namespace(tile)
    ranks = truncation.tile_ranks(*tile.shape[-3:])
    rest = xp.asarray(tile[..., truncation.base_channels :], copy=True)
    # Values that round to zero are lost in any case, so they get no say in what is dropped.
    judged = xp.round(rest) if truncation.aligned else rest
    found = decomposition.hooi(judged, ranks, truncation.sweeps, subspaces_only=truncation.aligned)
    factors = tuple(
        aligned_factor(basis, rank) if truncation.aligned else principal_factor(basis, energy, rank)
        for (energy, basis), rank in zip(found, ranks, strict=True)
    )
    core = decomposition.project(rest, [orthonormalise(factor) for factor in factors])
    return Decomposed(tile[..., : truncation.base_channels], core, factors)


def quantize(parts: Decomposed, truncation: Truncation | None) -> TileCode:
    """Lines 9 and 10. Line 8's boundaries were fitted in training."""
    base = quantizer.round_uniformly(parts.base)
    if truncation is None:
        return TileCode(base)
    if truncation.aligned:
        ranges = quantizer.even_ranges(parts.core, truncation.chunks)
    else:
        ranges = quantizer.measured_ranges(parts.core, truncation.boundaries)
    symbols = array_namespace(base).concat([base, quantizer.quantize(parts.core, ranges)], axis=-1)
    return TileCode(symbols, parts.factors, ranges)


def dequantize(code: TileCode) -> Decomposed:
    """Line 11."""
    xp = array_namespace(code.symbols)
    if not code.factors:
        return Decomposed(xp.astype(code.symbols, xp.float32))
    base = code.symbols.shape[-1] - code.factors[2].shape[-1]
    core = quantizer.dequantize(code.symbols[..., base:], code.ranges)
    return Decomposed(xp.astype(code.symbols[..., :base], xp.float32), core, code.factors)


def reconstruct(parts: Decomposed) -> Array:
    """Line 12."""
    if not parts.factors:
        return parts.base
    rest = decomposition.expand(parts.core, [orthonormalise(factor) for factor in parts.factors])
    return array_namespace(rest).concat([parts.base, rest], axis=-1)
