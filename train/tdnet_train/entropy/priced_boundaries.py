"""Chunk boundaries that weigh bits too: Eq. (16) for the quantizer of Eq. (18), plus a rate.

Lloyd's algorithm gives the least error for a number of levels, which is right when every symbol
costs the same. After CABAC they do not, and his fine levels near zero cost more than they save.
"""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from tdnet.model.steps import SQUARED_STEPS_PER_BIT
from tdnet_kernels.tucker import quantizer

_STRIDES = (1.5, 1.2, 1.06)  # the factors by which the search moves a boundary, in turn
_ALWAYS_ZERO = 0.35  # steps; most values are smaller, and need only be counted


def priced_boundaries(cores: Sequence[NDArray[np.float32]], chunks: int) -> tuple[float, ...]:
    """`cores` holds each core's magnitudes in steps. The search starts with levels a step apart."""
    parted = [(np.sort(core[core > _ALWAYS_ZERO]), len(core)) for core in cores]

    @cache
    def cost(boundaries: tuple[float, ...]) -> float:
        return sum(_cost(large, count, boundaries) for large, count in parted if len(large))

    best = tuple(2.0 ** (m + 1) - 2 for m in range(1, chunks))
    for stride in _STRIDES:
        while cost(moved := min(_moves(best, stride), key=cost, default=best)) < cost(best):
            best = moved
    return best


def _cost(large: NDArray[np.float32], count: int, boundaries: Sequence[float]) -> float:
    """In bits: the symbols' entropy, their signs, and what the squared error is worth."""
    magnitudes = large.reshape(1, 1, -1)
    ranges = quantizer.measured_ranges(magnitudes, boundaries)
    symbols = quantizer.quantize(magnitudes, ranges, at_maxima=True)
    errors = magnitudes - quantizer.dequantize(symbols, ranges, at_maxima=True)
    counts = np.bincount(symbols.ravel())
    counts[0] += count - len(large)
    counts = counts[counts > 0]
    bits = -(counts * np.log2(counts / counts.sum())).sum() + np.count_nonzero(symbols)
    return float(bits + np.square(errors).sum() / SQUARED_STEPS_PER_BIT)


def _moves(boundaries: tuple[float, ...], stride: float) -> list[tuple[float, ...]]:
    """Each chunk but the last made wider or narrower. Those after it keep their proportions."""
    found = []
    for index, factor in itertools.product(range(len(boundaries)), (stride, 1 / stride)):
        start = boundaries[index - 1] if index else 0
        scale = (start + factor * (boundaries[index] - start)) / boundaries[index]
        found.append((*boundaries[:index], *(scale * later for later in boundaries[index:])))
    return found
