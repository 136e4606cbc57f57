import numpy as np
import pytest
from scipy.cluster.vq import kmeans2

from tdnet_kernels.tucker import lloyd, quantizer


def test_lloyd_boundaries_are_a_fixed_point_of_k_means(random):
    sizes = np.abs(random.laplace(size=20_000))
    boundaries = lloyd.lloyd_boundaries(sizes, 4)
    chunk = np.searchsorted(boundaries, sizes)
    start = np.array([sizes[chunk == index].mean() for index in range(4)])
    centres, _ = kmeans2(sizes, start, minit="matrix", iter=50)
    assert boundaries == pytest.approx((centres[1:] + centres[:-1]) / 2)


def test_on_even_values_each_chunk_is_as_wide_as_it_has_levels():
    """Three, five and nine of the seventeen."""
    assert lloyd.chunk_boundaries(np.linspace(0, 17, 100_000), 3) == pytest.approx((3, 8), abs=0.02)


def test_chunks_fitted_for_their_levels_leave_a_fraction_of_the_error(random):
    """A core has heavy tails, and one huge value from the sigmoid's mean."""
    core = random.standard_t(2.5, (30, 30, 20)).astype(np.float32)
    core[0, 0, 0] = 2000

    def error(boundaries):
        return quantizer.squared_error(core, quantizer.measured_ranges(core, boundaries), True)

    one_level_a_chunk = lloyd.lloyd_boundaries(np.abs(core), 5)
    assert error(lloyd.chunk_boundaries(np.abs(core), 5)) < error(one_level_a_chunk) / 4
