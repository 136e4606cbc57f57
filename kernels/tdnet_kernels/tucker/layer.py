"""This is the Tucker layer (Section IV-B, Algorithm 1), for a CPU and for training.

Its four steps are decompose, quantize, dequantize and reconstruct. Tiles are
(..., height, width, channels) in units of the step, as NumPy arrays or torch tensors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tdnet_kernels.tiles import Array, TileCode, Truncation, array_namespace
from tdnet_kernels.tucker import decomposition, quantizer
from tdnet_kernels.tucker.factors import (
    aligned_factor,
    leading_columns,
    orthonormalise,
    principal_factor,
    without_dead_columns,
)


class Decomposed(NamedTuple):
    base: Array  # the channels that go round the decomposition: all of them at full rank
    core: Array = None
    factors: tuple[Array, ...] = ()  # as they are sent


def decompose(tile: Array, truncation: Truncation | None) -> Decomposed:
    """It does lines 1 to 7, and Eq. (12) in the factors as the decoder will have them."""
    if truncation is None:
        return Decomposed(tile)
    xp = array_namespace(tile)
    ranks = truncation.tile_ranks(*tile.shape[-3:])
    rest = xp.asarray(tile[..., truncation.base_channels :], copy=True)
    # Values that round to zero are lost in any case, so they get no say in what is dropped.
    judged = xp.round(rest) if truncation.aligned else rest
    found = decomposition.hooi(judged, ranks, truncation.sweeps, subspaces_only=truncation.aligned)
    if truncation.aligned:
        factors = tuple(
            aligned_factor(basis, rank) for (_, basis), rank in zip(found, ranks, strict=True)
        )
    else:
        factors = _principal_factors(rest, found, ranks, truncation)
    core = decomposition.project(rest, [orthonormalise(factor) for factor in factors])
    return Decomposed(tile[..., : truncation.base_channels], core, factors)


def exact_core(tile: Array, truncation: Truncation) -> Array:
    """Line 8's boundaries are fitted to this core, whose principal factors are not rounded."""
    ranks = truncation.tile_ranks(*tile.shape[-3:])
    rest = tile[..., truncation.base_channels :]
    return _in_exact_factors(rest, decomposition.hooi(rest, ranks, truncation.sweeps), ranks)


def _in_exact_factors(
    tensor: Array, found: Sequence[tuple[Array, Array]], ranks: Sequence[int]
) -> Array:
    exact = [leading_columns(basis, rank) for (_, basis), rank in zip(found, ranks, strict=True)]
    return decomposition.project(tensor, exact)


def _principal_factors(
    tensor: Array,
    found: Sequence[tuple[Array, Array]],
    ranks: Sequence[int],
    truncation: Truncation,
) -> tuple[Array, ...]:
    """A trial with the exact factors tells what the quantizer loses, and so what these may."""
    core = _in_exact_factors(tensor, found, ranks)
    ranges = quantizer.measured_ranges(core, truncation.boundaries)
    error = quantizer.squared_error(core, ranges, truncation.levels_at_maxima) / math.prod(ranks)
    return tuple(
        principal_factor(basis, energies, rank, error)
        for (energies, basis), rank in zip(found, ranks, strict=True)
    )


def quantize(parts: Decomposed, truncation: Truncation | None) -> TileCode:
    """It does lines 9 and 10. Line 8's boundaries were fitted in training."""
    base = quantizer.round_uniformly(parts.base)
    if truncation is None:
        return TileCode(base)
    if truncation.aligned:
        ranges = quantizer.even_ranges(parts.core, truncation.chunks)
    else:
        ranges = quantizer.measured_ranges(parts.core, truncation.boundaries)
    core = quantizer.quantize(parts.core, ranges, truncation.levels_at_maxima)
    factors = parts.factors
    if not truncation.aligned:
        factors = tuple(
            without_dead_columns(factor, core, mode) for mode, factor in enumerate(factors)
        )
    return TileCode(array_namespace(base).concat([base, core], axis=-1), factors, ranges)


def sent_slices(code: TileCode, truncation: Truncation) -> list[Array]:
    """Each mode's mask marks the core's slices that CABAC writes, the dead ones included."""
    xp = array_namespace(code.symbols)
    if truncation.aligned:
        return [xp.any(factor != 0, axis=-2) for factor in code.factors]
    ranks = truncation.tile_ranks(*code.symbols.shape[-3:])
    return [
        leading_columns(xp.ones_like(factor), rank)[..., 0, :] != 0
        for factor, rank in zip(code.factors, ranks, strict=True)
    ]


def dequantize(code: TileCode, truncation: Truncation | None) -> Decomposed:
    """It does line 11."""
    xp = array_namespace(code.symbols)
    if truncation is None:
        return Decomposed(xp.astype(code.symbols, xp.float32))
    base = truncation.base_channels
    core = quantizer.dequantize(code.symbols[..., base:], code.ranges, truncation.levels_at_maxima)
    return Decomposed(xp.astype(code.symbols[..., :base], xp.float32), core, code.factors)


def reconstruct(parts: Decomposed) -> Array:
    """It does line 12."""
    if not parts.factors:
        return parts.base
    rest = decomposition.expand(parts.core, [orthonormalise(factor) for factor in parts.factors])
    return array_namespace(rest).concat([parts.base, rest], axis=-1)
