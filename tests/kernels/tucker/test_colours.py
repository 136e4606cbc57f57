import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tdnet_kernels.tucker.colours import contrast, fitted_factor, turning, turning_back
from tests.support import levels_apart

CORNERS = 255 * np.array([list(np.ndindex(2, 2, 2))], np.uint8)


def test_a_factor_means_what_was_worked_by_hand():
    factor = np.array([64, 32, 0, 0, 64, 0, -16, 0, 96, 5, 0, -7], np.int8).tobytes()
    turned = np.array([[[128, 128, 128], [138, 125, 0], [255, 255, 131]]], np.uint8)
    # 138 - 1.5 + 5 rounds up; 128 - 2.5 - 192 - 7 is clamped; 128 - 31.75 + 4.5 - 7 is 93.75.
    assert turning_back(factor).apply(turned).tolist() == [
        [[133, 128, 121], [142, 125, 0], [255, 255, 94]]
    ]


@pytest.mark.parametrize("seed", range(20))
def test_no_colour_is_clipped_by_any_rotation(seed):
    random = np.random.default_rng(seed)
    rotation = Rotation.from_rotvec(random.normal(0, 0.1 * (1 + seed % 10), 3)).as_matrix()
    colours = np.hstack([CORNERS, random.integers(256, size=(1, 500, 3), dtype=np.uint8)])
    colours = colours[:, seed % 2 * 8 :] // (1 + seed % 3)
    factor = fitted_factor(colours, rotation)
    assert levels_apart(turning_back(factor).apply(turning(factor).apply(colours)), colours) <= 1


def test_a_picture_is_shrunk_only_as_far_as_it_must_be():
    eighth_turn = Rotation.from_euler("z", 45, degrees=True).as_matrix()
    assert contrast(fitted_factor(CORNERS, eighth_turn)) == pytest.approx(0.5**0.5, abs=0.015)
    assert contrast(fitted_factor(CORNERS // 2, eighth_turn)) == pytest.approx(1, abs=0.01)
