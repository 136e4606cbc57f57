"""The loops of SSIMULACRA 2 are tested against its formulas, in doubles and SciPy's filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import correlate
from skimage.measure import block_reduce

from tdnet_kernels import _native

SIZES = [(1, 1), (9, 16), (21, 67)]
each_set = pytest.mark.parametrize("instruction_set", _native.instruction_sets())


@each_set
@pytest.mark.parametrize("size", SIZES)
def test_light_becomes_xyb_and_its_next_scale(instruction_set, size, random):
    light = random.random((3, *size), np.float32) ** 4
    cones, xyb = random.uniform(0.001, 1, (3, 4)), random.normal(size=(3, 4))
    even = np.pad(light, [(0, 0), *((0, side % 2) for side in size)], "edge")
    expected_half = block_reduce(even, (1, 2, 2), np.mean)
    planes, half = light.copy(), np.empty_like(expected_half)
    _native.write_xyb(planes, cones.tolist(), xyb.tolist(), half, instruction_set)

    def through(matrix, values):
        return np.tensordot(matrix[:, :3], values, 1) + matrix[:, 3:, None]

    assert_allclose(planes, through(xyb, np.cbrt(through(cones, light))), atol=2e-6)
    assert_allclose(half, expected_half, rtol=1e-6)


@each_set
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("block", [1, 8])
def test_errors_are_added_up_by_blocks(instruction_set, size, block, random):
    pair = random.random((2, *size), np.float32)
    window, floors = random.dirichlet(np.ones(9)), (0.01, 0.002)

    def blurred(values):
        return correlate(values, np.outer(window, window), mode="constant")

    first, second = pair.astype(float)
    means = blurred(first), blurred(second)
    variances = blurred(first**2) - means[0] ** 2 + blurred(second**2) - means[1] ** 2
    covariance = blurred(first * second) - means[0] * means[1]
    similarity = (2 * covariance + floors[0]) / (variances + floors[0])
    structure = 1 - (1 - (means[0] - means[1]) ** 2) * similarity
    change = (1 + abs(second - means[1])) / (1 + abs(first - means[0])) - 1
    errors = np.maximum([structure, change, -change], 0)
    masked = (first - means[0] - second + means[1]) ** 2 / (variances + floors[1])
    expected = block_reduce(np.array([*errors, *errors**4, masked]), (1, block, block), np.sum)

    sums = np.empty(expected.shape, np.float32)
    _native.write_error_sums(*pair, window.tolist(), floors, block, sums, instruction_set)
    assert_allclose(sums, expected, rtol=1e-3, atol=1e-5)
    with pytest.raises(ValueError, match="shapes of one picture"):
        _native.write_error_sums(*pair, window.tolist(), floors, 0, sums, instruction_set)
