import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

from tdnet_kernels import _native
from tests.support import levels_apart

SIZES = st.tuples(*2 * [st.integers(1, 6) | st.integers(7, 300)])


def resized(pixels, size):
    target = np.empty((*size, 3), np.uint8)
    _native.resize(pixels, target)
    return target


@pytest.mark.parametrize("planes", [1, 3])
@given(old=SIZES, new=SIZES)
def test_any_size_becomes_any_other_within_a_level_of_pillow(planes, old, new):
    pixels = 255 * np.random.default_rng(old).integers(0, 2, (*old, planes), np.uint8)
    rgb = np.broadcast_to(pixels, (*old, 3))
    expected = Image.fromarray(rgb).resize(new[::-1], Image.Resampling.BILINEAR)
    assert levels_apart(resized(pixels, new), expected) <= 1
    assert_array_equal(resized(pixels, old), rgb)


@pytest.mark.parametrize("shape", [(0, 4, 3), (4, 4, 2), (4, 4, 4)])
def test_what_is_no_picture_is_refused(shape):
    with pytest.raises(ValueError, match=r"out of range|neither grey nor RGB"):
        resized(np.zeros(shape, np.uint8), (2, 2))
