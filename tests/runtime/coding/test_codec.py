import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import tdnet
from tdnet.images.psnr import psnr
from tests.support import photo, run_python

GROUPS = [{"group": number} for number in range(1, 7)]


def rate_and_psnr(codec, picture, **rate):
    data = codec.encode(picture, **rate)
    return len(data), psnr(picture, np.asarray(codec.decode(data)))


@pytest.mark.parametrize(
    "rates", [GROUPS[::-1], [{"quality": q} for q in (0, 5, 25, 50, 75, 95, 100)]]
)
def test_rate_and_psnr_rise_together(codec, rates):
    points = np.array([rate_and_psnr(codec, photo(160, 192), **rate) for rate in rates])
    assert (np.diff(points, axis=0) > 0).all()


def test_psnr_is_scikit_images(random):
    from skimage.metrics import peak_signal_noise_ratio

    pair = random.integers(256, size=(2, 300, 7, 3), dtype=np.uint8)
    assert psnr(*pair) == pytest.approx(peak_signal_noise_ratio(*pair))


def test_a_photograph_is_better_than_jpeg_2000_of_its_size(codec, tmp_path):
    picture = photo(320, 320)
    size, decibels = rate_and_psnr(codec, picture, quality=50)
    options = {"irreversible": True, "mct": 1, "quality_layers": [picture.size / size]}
    Image.fromarray(picture).save(tmp_path / "a.jp2", **options)
    assert decibels > psnr(picture, np.asarray(Image.open(tmp_path / "a.jp2"))) + 0.5


@given(
    size=st.one_of(
        st.tuples(st.integers(1, 70), st.integers(1, 70)),
        st.sampled_from([(1, 1), (1, 700), (330, 2)]),
    ),
    planes=st.integers(1, 4),
    rate=st.sampled_from([{"quality": 85}, {"group": 1}]),
)
def test_any_size_and_mode_comes_back(codec, size, planes, rate):
    picture = np.dstack([photo(*size), photo(*size)[::-1, :, :1]])[..., :planes]
    decoded = codec.decode(codec.encode(picture, **rate))
    assert (decoded.size, decoded.mode) == (size[::-1], ["L", "LA", "RGB", "RGBA"][planes - 1])
    decoded = np.atleast_3d(decoded)
    assert psnr(picture[..., :1], decoded[..., :1]) > 26
    assert planes % 2 or np.array_equal(decoded[..., -1], picture[..., -1])


@pytest.mark.parametrize("rate", [*GROUPS, *({"quality": q} for q in (0, 50, 100))], ids=str)
def test_extreme_pictures_come_back(codec, rate, random):
    for colour in ((0, 0, 0), (255, 255, 255), (128, 128, 128), (255, 0, 0)):
        assert rate_and_psnr(codec, np.full((40, 72, 3), colour, np.uint8), **rate)[1] > 33
    stripes = np.zeros((40, 72, 3), np.uint8)
    stripes[:, ::2] = 255
    assert rate_and_psnr(codec, stripes, **rate)[1] > 17
    assert (
        rate_and_psnr(codec, random.integers(256, size=(40, 72, 3), dtype=np.uint8), **rate)[1] > 10
    )


def test_colour_that_changes_with_every_pixel_is_kept_at_high_quality(codec, random):
    noise = random.integers(256, size=(40, 72, 3), dtype=np.uint8)
    # Without the finest colour, a third of the noise would be lost: about 16 dB.
    assert rate_and_psnr(codec, noise, quality=100)[1] > 27
    assert rate_and_psnr(codec, noise, quality=100, effort=2)[1] > 30


@pytest.mark.parametrize("rate", [{"quality": 80}, {"group": 3}, {"effort": 2}], ids=str)
@pytest.mark.parametrize("size", [(40, 1000), (1000, 40)])
def test_pieces_and_threads_leave_no_trace(codec, size, rate):
    picture = photo(*size)
    whole = codec.encode(picture, **rate)
    with tdnet.Codec(threads=2, backend="cpu") as cut:
        assert cut.encode(picture, **rate) == whole
        cut.models.default.manifest = replace(cut.models.default.manifest, piece_tiles=1)
        assert cut.encode(picture, **rate) == whole
        assert cut.decode(whole) == codec.decode(whole)


@pytest.fixture(scope="module")
def large(codec):
    data = codec.encode(np.dstack([photo(420, 740), photo(420, 740)[..., 0]]), group=2)
    return data, codec.decode(data)


@given(
    corner=st.tuples(st.integers(0, 739), st.integers(0, 419)),
    size=st.tuples(*[st.integers(1, 90)] * 2),
)
def test_a_region_is_the_crop_of_a_full_decode(codec, large, corner, size):
    box = (*corner, min(corner[0] + size[0], 740), min(corner[1] + size[1], 420))
    assert codec.decode(large[0], region=box) == large[1].crop(box)


@pytest.mark.parametrize(
    ("box", "tiles"), [((0, 0, 256, 256), 1), ((400, 9, 410, 300), 2), ((318, 318, 322, 322), 4)]
)
def test_a_region_reads_only_the_tiles_that_reach_it(codec, large, box, tiles):
    coder = codec.models.default.coder
    with mock.patch.object(coder, "decode_many", wraps=coder.decode_many) as parse:
        codec.decode(large[0], region=box)
    assert sum(len(call.args[0]) for call in parse.call_args_list) == tiles


def test_the_preview_is_the_picture_at_an_eighth(codec, large):
    preview, expected = codec.preview(large[0]), large[1].convert("RGB").reduce(8)
    assert (preview.size, preview.mode) == (expected.size, "RGBA")
    assert psnr(np.asarray(expected), np.asarray(preview.convert("RGB"))) > 25


@pytest.mark.parametrize("size", [400, 1500, 9000])
def test_size_and_bpp_targets_land_just_under(codec, size):
    picture = photo(128, 160)
    assert 0.97 * size <= len(codec.encode(picture, size=size)) <= size
    assert 0.97 * size <= len(codec.encode(picture, bpp=8 * size / (128 * 160))) <= size


@pytest.mark.parametrize("target", [28, 35.5, 42])
def test_a_psnr_target_lands_just_above(codec, target):
    assert target <= rate_and_psnr(codec, photo(128, 160), psnr=target)[1] <= target + 0.3


def test_an_impossible_target_says_what_is_possible(codec):
    smallest = len(codec.encode(photo(), quality=0))
    with pytest.raises(tdnet.TDNetError, match=f"smallest file takes {smallest} bytes"):
        codec.encode(photo(), size=30)
    with pytest.raises(tdnet.TDNetError, match=r"best quality gives \d\d\.\d\d dB"):
        codec.encode(photo(), psnr=90)
    with pytest.warns(tdnet.TDNetWarning, match="best quality takes only"):
        assert codec.encode(photo(), size=10**7) == codec.encode(photo(), quality=100)


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_ten_generations_lose_under_3_db_more_than_one(codec, quality):
    original = picture = photo(128, 160)
    history = []
    for _ in range(10):
        picture = np.asarray(codec.decode(codec.encode(picture, quality=quality)))
        history.append(psnr(original, picture))
    assert history[0] - history[-1] < 3


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (photo(), {"group": 0}, "groups 1 to 6"),
        (photo(), {"group": 2.5}, "groups 1 to 6"),
        (photo(), {"quality": 101}, "0 to 100"),
        (photo(), {"quality": "high"}, "finite number"),
        (photo(), {"bpp": float("nan")}, "finite number"),
        (photo(), {"size": 0}, "more than 0"),
        (photo(), {"group": 1, "psnr": 30}, "only one"),
        (photo() / 255, {}, "give uint8"),
        (np.zeros((3, 9, 9), np.uint8), {}, "give uint8"),
        (photo()[:0], {}, "at least one pixel"),
        (None, {}, "give a PIL image"),
        ("no such file.png", {}, "No such file"),
    ],
)
def test_bad_arguments_are_refused(codec, image, options, words):
    with pytest.raises(tdnet.TDNetError, match=words):
        codec.encode(image, **options)


@pytest.mark.parametrize(
    "box", [(0, 0, 97, 10), (-1, 0, 5, 5), (5, 5, 5, 9), (0, 0, 1.5, 2), (1, 2)]
)
def test_a_region_outside_the_picture_is_refused(codec, box):
    with pytest.raises(tdnet.TDNetError, match="not inside this 96x64"):
        codec.decode(codec.encode(photo()), region=box)


def test_many_keeps_order_and_reads_only_a_little_ahead(codec):
    taken = itertools.count()
    endless = (photo(8 + next(taken), 16) for _ in itertools.count())
    with tdnet.Codec(threads=2, backend="cpu") as parallel:
        files = list(itertools.islice(parallel.encode_many(endless, quality=40), 5))
        assert next(taken) <= 5 + 4
        assert [image.height for image in parallel.decode_many(files)] == [8, 9, 10, 11, 12]
    assert files[3] == codec.encode(photo(11, 16), quality=40)


def test_threads_share_a_codec_and_a_closed_one_refuses(codec):
    with tdnet.Codec(threads=2, backend="cpu") as shared, ThreadPoolExecutor(4) as pool:
        files = set(pool.map(lambda _: shared.encode(photo(40, 400), group=3), range(8)))
    assert files == {codec.encode(photo(40, 400), group=3)}
    with pytest.raises(tdnet.TDNetError, match="closed"):
        shared.encode(photo())


def test_coding_imports_no_torch_and_info_loads_no_model():
    done = run_python(
        "import sys, numpy, tdnet, tdnet.cli.main\n"
        "tdnet.info(bytes.fromhex(sys.argv[1])); assert 'onnxruntime' not in sys.modules\n"
        "tdnet.decode(tdnet.encode(numpy.zeros((9, 9), 'uint8'), group=3))\n"
        "assert 'torch' not in sys.modules",
        tdnet.encode(photo()).hex(),
    )
    assert done.returncode == 0, done.stderr
