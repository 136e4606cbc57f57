"""A reduced decode is held to Pillow's `reduce` of the whole one."""

from unittest import mock

import numpy as np
import pytest
import skimage.data
from PIL import Image

import tdnet
from tdnet.metrics.psnr import psnr
from tdnet_kernels.synthesis.decoder import LightDecoder
from tests.support import ROOT, page, photo

FACTORS = (2, 4, 8)


def by_pillow(image, factor):
    levels = {"1": "L", "HSV": "RGB", "PA": "RGBA"}.get(image.mode, image.mode)
    if image.mode == "P":
        levels = "RGBA" if image.has_transparency_data else "RGB"
    return image.convert(levels).reduce(factor)


def check(codec, data, factors=FACTORS, **options):
    whole = codec.decode(data, **options)
    for factor in factors:
        found, expected = codec.decode(data, reduce=factor, **options), by_pillow(whole, factor)
        assert (found.size, found.mode) == (expected.size, expected.mode)
        assert psnr(*(np.atleast_3d(np.asarray(each)) for each in (found, expected))) > 35, factor


@pytest.mark.parametrize("quality", [0, 10, 25, 30, 50, 70, 100])
def test_a_photograph_stays_close_at_any_quality(shipped_codec, quality):
    for picture in (skimage.data.astronaut()[:200], skimage.data.grass()[:128]):
        check(shipped_codec, shipped_codec.encode(picture, quality=quality))


def test_the_squares_that_a_picture_ends_in_hold_no_padding(codec):
    framed = photo(92, 332) // 2
    framed[-1] = framed[:, -1] = 255
    check(codec, codec.encode(framed))


@pytest.mark.parametrize("size", [(1, 1), (3, 7), (9, 17), (2, 700), (333, 5)], ids=str)
def test_any_size_is_rounded_up(codec, size):
    check(codec, codec.encode(photo(*size)))


def test_every_kind_of_file_is_reduced(codec):
    wide, small = photo(83, 341), Image.fromarray(photo(41, 52))
    alpha = np.where(wide[..., :1] > 100, wide[..., 1:2], 0)
    gaps = np.where(wide > 240, np.nan, wide / np.float32(99))
    captioned = photo(200, 400)
    captioned[150:, :290] = page()[:50]
    files = [codec.encode(np.dstack([wide, alpha]), alpha_quality=q) for q in (None, 40)]
    files += map(codec.encode, (page(), captioned, wide[..., 0], wide * np.uint16(16), gaps))
    files += [codec.encode(wide, group=3), codec.encode(wide, lossless=True)]
    files += [codec.encode(small.convert(m), lossless=True) for m in ("1", "P", "CMYK", "HSV")]
    assert 0 < tdnet.info(files[3]).exact < 1
    for data in files:
        check(codec, data)
        check(codec, data, region=(3, 5, 50, 34))


def test_the_files_of_earlier_releases_are_reduced(codec, monkeypatch):
    monkeypatch.setenv("TDNET_MODELS", str(ROOT / "tests/frozen/v1"))
    for name in (
        "v1/tiles",
        "v1/paper-tiles",
        "v1/alpha-columns",
        "v2/blended",
        "v2/colour-factor",
    ):
        check(codec, ROOT / f"tests/frozen/{name}.tdn")


def test_a_cut_file_is_reduced_with_one_notice(codec):
    data = codec.encode(photo(83, 341))
    with pytest.warns(tdnet.TDNetWarning, match="cut short") as notices:
        check(codec, data[: len(data) // 2], [8], partial=True)
    assert len(notices) == 2  # and one for the whole decode


def test_threads_change_nothing(codec):
    data = codec.encode(photo(500, 701))
    with tdnet.Codec(threads=3, backend="cpu") as threaded:
        for factor in FACTORS:
            assert threaded.decode(data, reduce=factor) == codec.decode(data, reduce=factor)


def test_a_gpu_reduces_too(gpu, open_on_gpu, codec):
    with open_on_gpu(threads=1) as on_gpu:
        check(on_gpu, codec.encode(photo(19, 331)), (2, 8))


@pytest.mark.parametrize(
    ("quality", "factor", "last_pass", "means_only"),
    [(0, 2, "FILTER", False), (70, 2, "TRANSFORM", False), (70, 8, "TRANSFORM", True)],
)
def test_it_leaves_work_out(codec, quality, factor, last_pass, means_only):
    data = codec.encode(photo(64, 400), quality=quality)
    with mock.patch.object(
        LightDecoder, "start", autospec=True, side_effect=LightDecoder.start
    ) as spy:
        codec.decode(data, reduce=factor)
    ((*_, preview, _, last),) = (call.args for call in spy.call_args_list)
    assert (last.name, preview) == (last_pass, means_only)


def test_the_resolution_follows(codec):
    image = Image.fromarray(photo())
    image.info["dpi"] = 300, 300
    assert codec.decode(codec.encode(image), reduce=4).info["dpi"] == (75, 75)


@pytest.mark.parametrize("factor", [0, 3, 16, -2, 2.0, "2", None], ids=repr)
def test_another_factor_is_refused(codec, factor):
    with pytest.raises(tdnet.TDNetError, match="give 1, 2, 4 or 8"):
        codec.decode(codec.encode(photo(8, 8)), reduce=factor)
