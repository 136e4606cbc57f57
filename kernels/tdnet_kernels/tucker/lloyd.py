"""Training fits these boundaries between the quantizer's chunks (Algorithm 1, line 8)."""

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels.tucker.quantizer import level_count

_MOST_ITERATIONS = 20_000  # it needs about the square of the number of intervals


def chunk_boundaries(
    magnitudes: NDArray[np.floating], chunks: int, at_maxima: bool = True
) -> tuple[float, ...]:
    """Lloyd's quantizer gets as many levels as all chunks have, and is cut after each share.

    Eq. (17) read literally has one level a chunk. That fit spends the chunks on the few largest
    values, and leaves nearly the whole core to the first, which has the fewest levels.
    """
    ends = np.cumsum([level_count(m, at_maxima) for m in range(1, chunks + 1)])
    boundaries = lloyd_boundaries(magnitudes, int(ends[-1]))
    return tuple(boundaries[end - 1] for end in ends[:-1])


def lloyd_boundaries(magnitudes: NDArray[np.floating], intervals: int) -> tuple[float, ...]:
    """The inner decision boundaries minimise Eq. (16), by taking Eq. (17)'s two in turns."""
    ordered = np.sort(magnitudes, axis=None).astype(np.float64)
    sums = np.concatenate([[0.0], np.cumsum(ordered)])
    # Dense near zero, where most values are, yet reaching the rare ones that dominate the error.
    centres = ordered[-1] * np.linspace(0, 1, intervals) ** 4
    for _ in range(_MOST_ITERATIONS):
        boundaries = (centres[1:] + centres[:-1]) / 2
        cuts = np.concatenate([[0], np.searchsorted(ordered, boundaries), [len(ordered)]])
        counts = np.diff(cuts)
        moved = np.where(counts > 0, np.diff(sums[cuts]) / np.maximum(counts, 1), centres)
        if np.array_equal(moved, centres):
            break
        centres = moved
    return tuple(boundaries.tolist())
