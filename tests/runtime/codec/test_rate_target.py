from unittest import mock

import numpy as np
import pytest
from PIL import Image

import tdnet
from tests.support import photo, size_and_psnr


@pytest.mark.parametrize("size", [400, 1500, 9000])
def test_size_and_bpp_targets_land_just_under(codec, size):
    picture = photo(128, 160)
    assert 0.97 * size <= len(codec.encode(picture, size=size)) <= size
    assert 0.97 * size <= len(codec.encode(picture, bpp=8 * size / (128 * 160))) <= size


@pytest.mark.parametrize("target", [28, 35.5, 42])
def test_a_psnr_target_lands_just_above(codec, target):
    assert target <= size_and_psnr(codec, photo(128, 160), psnr=target)[1] <= target + 0.3


@pytest.mark.parametrize(
    "target", [{"bpp": 0.2}, {"bpp": 1.5}, {"psnr": 29}, {"psnr": 38}], ids=str
)
def test_a_photograph_meets_its_target_in_three_trials(codec, target):
    coder = codec.machine.coder(codec.models.for_encoding(None, "psnr" in target))
    with mock.patch.object(coder, "encode", wraps=coder.encode) as trial:
        codec.encode(photo(256, 320), **target)
    assert 1 <= trial.call_count <= 3


@pytest.mark.parametrize("shape", [(1, 1, 3), (5, 200, 3), (64, 64, 3), (40, 40, 1)])
@pytest.mark.parametrize("spread", [1, 256], ids=["flat", "noise"])
@pytest.mark.filterwarnings("ignore::tdnet.TDNetWarning", "error::RuntimeWarning")
def test_targets_hold_on_pictures_that_no_forecast_fits(codec, random, shape, spread):
    picture = random.integers(0, spread, shape, np.uint8)
    size = 2 * len(codec.encode(picture, quality=20))
    assert len(codec.encode(picture, size=size)) <= size
    target = min(size_and_psnr(codec, picture, quality=40, tune="psnr")[1], 60)
    assert size_and_psnr(codec, picture, psnr=target)[1] >= target


def test_a_refusal_names_what_is_in_the_way_and_its_cure_works(codec, random):
    plain, noise = photo(128, 128), random.integers(0, 256, (128, 128), np.uint8)
    commented = Image.fromarray(plain)
    commented.info["comment"] = noise.tobytes()
    with_gaps = np.where(noise[..., None] < 128, np.nan, plain / np.float32(255))
    for picture, size, cause, cure in (
        (commented, 8000, "metadata", {"strip": True}),
        (np.dstack([plain, noise]), 8000, "alpha", {"alpha_quality": 0}),
        (with_gaps, 1500, "missing data", None),
    ):
        with pytest.raises(tdnet.TDNetError) as refusal:
            codec.encode(picture, size=size)
        named = [
            each for each in ("metadata", "alpha", "missing data") if each in str(refusal.value)
        ]
        assert named == [cause]
        assert cure is None or len(codec.encode(picture, size=size, **cure)) <= size


def test_lossless_is_named_for_a_psnr_only_where_it_is_possible(codec, random):
    with pytest.raises(tdnet.TDNetError, match="--lossless"):
        codec.encode(photo(), psnr=90)
    with pytest.raises(tdnet.TDNetError, match=r"at most that\.$"):
        codec.encode(random.random((32, 32), np.float32), psnr=150)


def test_an_impossible_target_says_what_is_possible(codec):
    smallest = len(codec.encode(photo(), quality=0))
    with pytest.raises(tdnet.TDNetError, match=f"smallest file takes {smallest} bytes"):
        codec.encode(photo(), size=30)
    with pytest.raises(tdnet.TDNetError, match=r"best quality gives \d\d\.\d\d dB"):
        codec.encode(photo(), psnr=90)
    with pytest.warns(tdnet.TDNetWarning, match="best quality takes only"):
        assert codec.encode(photo(), size=10**7) == codec.encode(photo(), quality=100)
