import numpy as np

from tdnet_kernels.tucker.colours import turning_back


def test_a_factor_means_what_was_worked_by_hand():
    factor = np.array([64, 32, 0, 0, 64, 0, -16, 0, 96, 5, 0, -7], np.int8).tobytes()
    turned = np.array([[[128, 128, 128], [138, 125, 0], [255, 255, 131]]], np.uint8)
    # 138 - 1.5 + 5 rounds up; 128 - 2.5 - 192 - 7 is clamped; 128 - 31.75 + 4.5 - 7 is 93.75.
    assert turning_back(factor).apply(turned).tolist() == [
        [[133, 128, 121], [142, 125, 0], [255, 255, 94]]
    ]
