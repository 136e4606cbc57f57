import numpy as np
import pytest

from tdnet.metrics.psnr import psnr


def test_psnr_is_scikit_images(random):
    from skimage.metrics import peak_signal_noise_ratio

    pair = random.integers(256, size=(2, 300, 7, 3), dtype=np.uint8)
    assert psnr(*pair) == pytest.approx(peak_signal_noise_ratio(*pair))
