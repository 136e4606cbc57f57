import io

import numpy as np
import pytest
import pytorch_msssim
import ssimulacra2 as reference
from PIL import Image
from scipy.ndimage import gaussian_filter

from tdnet_bench.metrics.bd_rate import bd_rate
from tdnet_bench.metrics.ms_ssim import ms_ssim
from tdnet_bench.metrics.ssimulacra2 import ssimulacra2
from tdnet_train.data.pictures import to_tensor
from tests.support import photo


def jpeg_pair(quality):
    original, buffer = photo(320, 352), io.BytesIO()
    Image.fromarray(original).save(buffer, "JPEG", quality=quality)
    return original, np.asarray(Image.open(buffer))


@pytest.mark.parametrize("quality", [5, 90])
def test_ms_ssim_is_pytorch_msssims(quality):
    pair = jpeg_pair(quality)
    expected = pytorch_msssim.ms_ssim(*(to_tensor([p]).double() for p in pair), data_range=1).item()
    assert ms_ssim(*pair) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("quality", [10, 50, 95])
def test_ssimulacra_2_is_the_ssimulacra2_packages(quality, tmp_path, monkeypatch):
    def blur_with_zeros_outside(image):  # the package mirrors two of the four borders
        return gaussian_filter(image, 1.5, radius=5, mode="constant", axes=(0, 1))

    monkeypatch.setitem(
        reference.compute_ssimulacra2.__globals__, "blur_image", blur_with_zeros_outside
    )
    pair, paths = jpeg_pair(quality), [tmp_path / "a.png", tmp_path / "b.png"]
    for picture, path in zip(pair, paths, strict=True):
        Image.fromarray(picture).save(path)
    assert ssimulacra2(*pair) == pytest.approx(reference.compute_ssimulacra2(*paths), abs=0.05)
    assert ssimulacra2(pair[0], pair[0]) == 100


def test_bd_rate_of_a_scaled_curve_and_its_overlap():
    def curve(decibels, scale):
        return [{"bpp": scale * 2 ** (value / 4), "psnr": value} for value in decibels]

    found = bd_rate(curve([28, 31, 34, 38], 1), curve([30, 35, 40], 0.9), "psnr")
    assert (found["percent"], found["overlap"]) == pytest.approx((-10, 8 / 12))
    assert bd_rate(curve([28, 30], 1), curve([31, 35], 1), "psnr") is None
