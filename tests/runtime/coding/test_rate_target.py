import pytest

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


def test_an_impossible_target_says_what_is_possible(codec):
    smallest = len(codec.encode(photo(), quality=0))
    with pytest.raises(tdnet.TDNetError, match=f"smallest file takes {smallest} bytes"):
        codec.encode(photo(), size=30)
    with pytest.raises(tdnet.TDNetError, match=r"best quality gives \d\d\.\d\d dB"):
        codec.encode(photo(), psnr=90)
    with pytest.warns(tdnet.TDNetWarning, match="best quality takes only"):
        assert codec.encode(photo(), size=10**7) == codec.encode(photo(), quality=100)
