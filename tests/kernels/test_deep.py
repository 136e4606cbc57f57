"""Every instruction set converts and shows deep samples as plain arithmetic does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tdnet.images.deep.values import Conversion
from tdnet_kernels import _native

pytestmark = pytest.mark.parametrize("instructions", _native.instruction_sets())


def converted(samples, conversion, dtype, instructions):
    _native.write_converted(samples, conversion, out := np.empty_like(samples, dtype), instructions)
    return out


@pytest.mark.parametrize("dtype", ["u2", "i2", "f2"])
def test_every_number_of_16_bits_survives_the_trip(instructions, dtype):
    numbers = np.arange(1, 1 << 16, dtype="u2").view(dtype)
    numbers = numbers[np.isfinite(numbers)]
    wide = converted(numbers, Conversion(), "f4", instructions)
    assert_array_equal(wide, numbers)
    for nudge in (1 - 4e-6, 1 + 4e-6):
        assert_array_equal(converted(wide * nudge, Conversion(), dtype, instructions), numbers)


@pytest.mark.parametrize("power", [0.1, 1 / 2.2, 1.5, 10])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_curve_is_that_of_double_precision(instructions, dtype, power, random):
    samples = np.append(random.normal(0, 1, 999), [0, np.inf, -np.inf]).astype(dtype)
    for lift in (0, 0.01):
        conversion = Conversion(2, 0, lift, power, lift**power, -1, 3, -2, 9)
        found = converted(samples, conversion, dtype, instructions)
        assert_allclose(found, conversion.of(samples), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("planes", [1, 3])
def test_light_is_compressed_by_its_brightest_colour(instructions, planes, random):
    signal = random.random((7, 61, planes), "f4")
    ramp, shown = np.linspace(0, 1, 1 << 16, dtype="f4"), np.empty(signal.shape, "u1")
    _native.write_shown(signal, ramp, 5 * ramp, np.uint8(255 * ramp + 0.5), 5, shown, instructions)
    light = 5 * signal * (signal @ [[0.2627], [0.678], [0.0593]] if planes == 3 else signal)
    most = light.max(2, keepdims=True).clip(0.6)
    above = (most - 0.6) / 0.4
    wanted = light * (0.6 + 0.4 * above * (1 + above / 11**2) / (1 + above)) / most
    assert_allclose(shown, 255 * wanted, atol=0.6)
