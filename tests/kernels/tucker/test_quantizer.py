import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.vq import kmeans2

from tdnet_kernels.tucker import quantizer


def test_levels_follow_the_papers_equations(random):
    core = random.laplace(size=(9, 8, 7)).astype(np.float32)
    sizes, edges = np.abs(core), [0, 0.7, 2.0, np.inf]
    expected = []
    for m in (1, 2, 3):
        chunk = sizes[(sizes >= edges[m - 1]) & (sizes < edges[m])]
        low = chunk.min() if m > 1 else 0
        expected += [k * (chunk.max() - low) / 2**m + low for k in range(2**m)]
    ranges = quantizer.measured_ranges(core, edges[1:3])
    assert_allclose(quantizer.levels(ranges), expected, atol=1 / 512)


def test_each_value_takes_its_nearest_level(random):
    core = random.laplace(size=(2, 9, 8, 7)).astype(np.float32)
    ranges = quantizer.measured_ranges(core, (0.7, 2.0))
    table = quantizer.levels(ranges)[:, None, None, None]
    nearest = np.abs(np.abs(core)[..., None] - table).argmin(-1)
    symbols = quantizer.quantize(core, ranges)
    assert_array_equal(symbols, np.sign(core) * nearest)
    expected = np.sign(core) * np.take_along_axis(table, nearest[..., None], -1)[..., 0]
    assert_array_equal(quantizer.dequantize(symbols, ranges), expected)


def test_even_chunks_are_plain_rounding(random):
    core = random.uniform(-13.4, 13.4, (9, 8, 7)).astype(np.float32)
    assert_array_equal(quantizer.quantize(core, quantizer.even_ranges(core, 3)), core.round())


def test_only_the_last_even_chunk_stretches_and_it_reaches_the_peak():
    core = np.array([[[1.0, -5.0, 41.0]]], np.float32)
    ranges = quantizer.even_ranges(core, 3)
    assert_array_equal(ranges, 256 * np.array([[0, 2], [2, 6], [6, 46]]))
    assert_array_equal(quantizer.dequantize(quantizer.quantize(core, ranges), ranges), core)


def test_empty_chunks_keep_the_levels_in_order():
    core = np.array([[[0.25, 100.0]]], np.float32)
    ranges = quantizer.measured_ranges(core, (1, 2, 3))
    assert_array_equal(ranges, [[0, 64], [64, 64], [64, 64], [25600, 25600]])


def test_lloyd_boundaries_are_a_fixed_point_of_k_means(random):
    sizes = np.abs(random.laplace(size=20_000))
    boundaries = quantizer.lloyd_boundaries(sizes, 4)
    chunk = np.searchsorted(boundaries, sizes)
    start = np.array([sizes[chunk == index].mean() for index in range(4)])
    centres, _ = kmeans2(sizes, start, minit="matrix", iter=50)
    assert boundaries == pytest.approx((centres[1:] + centres[:-1]) / 2)
