"""A deep array comes back in its own type and units, with its gaps and its alpha."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import tdnet
from tdnet_kernels._native import MAX_SYMBOL
from tests.runtime.deep.support import as_png, decibels, scene, spread
from tests.runtime.images.support import notices, srgb_levels, srgb_light
from tests.support import drawing, levels_apart, photo


def trip(codec, values, **options):
    with notices() as said:
        back = codec.decode_array(codec.encode(values, **options), full_depth=True)
    assert not said
    assert back.dtype == values.dtype.newbyteorder("=")
    assert back.shape == values.shape
    return back


def green_on_magenta():
    """Its largest symbol can need a step at which the noise gets under 56 dB."""
    values = np.random.default_rng(0).integers(0, 600, (160, 160, 3), np.uint16)
    values[..., ::2] += 64900
    values[60:100, 60:100] = 65535 - values[60:100, 60:100]
    return values


@pytest.mark.parametrize("planes", [1, 3])
@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        (0, 65535, "u2"),
        (0, 256, "u2"),
        (0, 4095, ">u2"),
        (30000, 30900, "u2"),
        (-1024, 3071, "i2"),
        (-100, 100, "i1"),
        (2**31, 2**31 + 5000, "u4"),
        (0, 10**12, "i8"),
        (0, 1, "f2"),
        (-420, 8848, "f4"),
        (1e-30, 3e-30, "f4"),
        (-1e37, 1e37, "f4"),
        (1e9, 1e9 + 1, "f8"),
    ],
)
def test_quality_100_gives_56_db_over_the_own_range(codec, low, high, dtype, planes):
    values = spread(low, high, dtype, planes=planes)
    assert decibels(values, trip(codec, values, quality=100)) >= 56


@pytest.mark.parametrize("tune", ["looks", "psnr"])
def test_quality_100_gives_56_db_of_noise_and_of_black_and_white(codec, tune, random):
    noise = random.integers(0, 65536, (64, 64, 3), np.uint16)
    patch = random.integers(0, 99, (160, 160, 3), np.uint16)
    patch[64:96, 64:96] += 65400  # it gives the largest symbols
    for values in (noise, patch, 65535 - patch, green_on_magenta(), spread(0, 65535, "u2")):
        assert decibels(values, trip(codec, values, quality=100, tune=tune)) >= 56
    assert 40 <= decibels(noise, trip(codec, noise, psnr=40, tune=tune)) <= 40.3


def test_samples_made_exact_for_56_db_keep_gaps_and_do_not_show(codec, monkeypatch):
    # Other light models meet the real limit with this picture. The default's symbols are smaller.
    monkeypatch.setattr("tdnet.encoding.fine.MAX_SYMBOL", MAX_SYMBOL // 4)
    values = (green_on_magenta() / 65535).astype("f4")
    values[:20], values[30, 30] = np.nan, 9e9
    back = trip(codec, values, quality=100)
    assert_array_equal(back[:20], np.nan)
    assert 56 <= decibels(values, back, values <= 1) < 56.5
    source = as_png(green_on_magenta() // 2, (b"cICP", b"\1\x10\0\1"))
    best, next_best = (codec.encode(io.BytesIO(source), quality=q) for q in (100, 99.99))
    assert len(best) > 1.1 * len(next_best)
    assert levels_apart(codec.decode(best), codec.decode(next_best)) <= 1


def test_a_psnr_does_not_count_against_strays(codec):
    values = spread(100, 600, "f4", planes=1)
    values[:30] = -9999
    assert 40 <= decibels(values, trip(codec, values, psnr=40), values > 0) <= 40.3


@pytest.mark.parametrize("quality", [70, 100])
def test_a_smooth_ramp_has_no_band(codec, quality):
    ramp = np.linspace(20000, 24000, 1024).astype(np.uint16)[None, :, None].repeat(64, 0)
    back = trip(codec, ramp, quality=quality)[32, :, 0].astype(int)
    assert np.abs(np.diff(back)).max() <= 16  # it rises by 4, and a byte's level is 257
    assert len(np.unique(back)) > 900


def test_a_quality_costs_what_it_does_in_8_bits(codec):
    deep = spread(0, 65535, "u2")
    shallow = codec.encode(np.rint(deep / 257).astype(np.uint8))
    assert tdnet.info(shallow).version == 2
    assert len(codec.encode(deep)) <= 1.02 * len(shallow) + 40


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_flat_picture_and_a_single_pixel_are_exact(codec, dtype):
    for shape in ((20, 30, 3), (1, 1, 1)):
        assert_array_equal(trip(codec, np.full(shape, 777, dtype)), 777)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_gaps_come_back_exactly_and_take_none_of_the_range(codec, dtype):
    values = spread(100, 200, dtype)
    values[:20, :30], values[40, 7, 1], values[41, 8] = np.nan, np.inf, (-np.inf, np.nan, 150)
    if dtype != "f2":
        values[50:, 80:] = np.finfo(dtype).min
    gaps, data = ~(np.abs(values) < 1000), codec.encode(values, quality=100)
    back = codec.decode_array(data, full_depth=True)
    assert back[gaps].tobytes() == values[gaps].tobytes()
    assert decibels(values, back, ~gaps) >= 56
    part = codec.decode_array(data, region=(5, 11, 90, 55), full_depth=True)
    assert_array_equal(part, back[11:55, 5:90])
    assert not np.asarray(codec.decode(data))[:20, :30].any()
    assert not np.asarray(codec.preview(data))[:2, :3].any()


def test_a_picture_of_nothing_but_gaps_comes_back(codec):
    assert np.isnan(trip(codec, np.full((9, 9, 1), np.nan, "f4"))).all()


@pytest.mark.parametrize(
    ("dtype", "stray", "place"),
    [
        ("u2", 65535, np.s_[::31, ::47]),
        ("i2", -32768, np.s_[:30]),
        ("f4", -9999, np.s_[:, 60:]),
        ("f4", 1e9, np.s_[3, 3]),
    ],
)
def test_hot_pixels_and_unnamed_gaps_are_exact(codec, dtype, stray, place):
    values = spread(100, 6000, dtype, planes=1)
    values[place] = stray
    back, is_stray = trip(codec, values, quality=100), values == stray
    assert_array_equal(back == stray, is_stray)
    assert decibels(values, back, ~is_stray) >= 56


@pytest.mark.parametrize("planes", [1, 3])
@pytest.mark.parametrize(("dtype", "top"), [("u2", 65535), ("i2", 32767), ("f4", 1)])
def test_alpha_is_exact_whatever_its_levels(codec, dtype, top, planes):
    colours, fine = spread(0, top, dtype, planes=planes), spread(0, top, dtype, planes=1)[::-1]
    for alpha in (fine, ((fine > top / 2) * top).astype(dtype)):
        values = np.dstack([colours, alpha])
        back = trip(codec, values, quality=100)
        assert_array_equal(back[..., -1:], alpha)
        assert decibels(colours, back[..., :-1], alpha[..., 0] > 0) >= 56
        shown = codec.decode_array(codec.encode(values))[..., -1:]
        assert_array_equal(shown, np.rint(alpha / float(top) * 255))
    lossy = trip(codec, np.dstack([colours, fine]), alpha_quality=90)
    assert 35 < decibels(fine, lossy[..., -1:]) < 60


@pytest.mark.parametrize("dtype", ["u8", "i8"])
def test_alpha_may_reach_the_top_of_the_widest_types(codec, dtype):
    alpha = np.zeros((64, 96), dtype)
    alpha[30:] = np.iinfo(dtype).max
    assert_array_equal(trip(codec, np.dstack([spread(0, 10**12, dtype), alpha]))[..., 3], alpha)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.7, 1.1), (-0.1, 0.3)])
def test_doubles_reach_their_range_and_stay_within_it(codec, low, high):
    values = spread(low - 1, high + 1, "f8").clip(low, high)
    back = trip(codec, values, quality=30)
    assert low <= back.min() < low + 2e-7
    assert high - 2e-7 < back.max() <= high


def test_grey_in_three_channels_stays_grey(codec):
    back = trip(codec, spread(0, 4095, "u2", planes=1).repeat(3, 2), quality=30)
    assert_array_equal(back, back[..., ::-1])
    assert_array_equal(back[..., 0], back[..., 1])


def test_hidden_values_do_not_reach_the_file(codec):
    values = np.dstack([spread(0, 4095, "u2"), np.full((64, 96), 65535, "u2")])
    values[:30, :, 3] = 0
    other = values.copy()
    other[:30, :, :3] = 6000
    assert codec.encode(values) == codec.encode(other)
    with pytest.warns(tdnet.TDNetWarning, match="alpha is 0 throughout"):
        codec.encode(values[:30], quality=100)


def test_labels_and_widened_drawings_keep_their_exact_layer(codec):
    labels = (np.arange(96) // 20 + 5 * (np.arange(64)[:, None] // 20) + 1000).astype("u2")
    assert_array_equal(trip(codec, labels[..., None])[..., 0], labels)
    drawn = np.dstack([drawing(), np.full((120, 200), 255, np.uint8)])
    for widened in (drawn * np.uint16(257), drawn[..., :3] / np.float32(255)):
        assert np.allclose(trip(codec, widened, quality=100), widened, 1e-5, 0)
        assert len(codec.encode(widened)) <= len(codec.encode(drawn)) + 50


def test_bright_linear_light_keeps_its_shadows_and_is_shown_tone_mapped(codec):
    light = (srgb_light(255 * scene(128, 128)) / 2 + 0.002).astype("f4")
    light[:12, :12] = 300 * scene(12, 12) + 100
    stops = np.abs(np.log2(trip(codec, light, quality=90) / light))
    assert stops.mean() < 0.12  # without a curve, it is several stops
    assert decibels(light, trip(codec, light, quality=100)) >= 56
    data = codec.encode(light, quality=100)
    assert tdnet.info(data).hdr == "linear"
    assert np.abs(codec.decode_array(data)[16:] - srgb_levels(light[16:])).mean() < 0.8


@pytest.mark.parametrize(
    ("low", "high", "dtype", "black", "white"),
    [
        (0, 65535, "u2", 0, 65535),
        (0, 4095, "u2", 0, 65535),
        (0, 200, "u2", 0, 255),
        (-500, 1500, "i2", -500, 1500),
        (0.2, 0.7, "f4", 0, 1),
        (0, 255, "f4", 0, 255),
    ],
)
def test_every_8_bit_call_shows_one_picture(codec, low, high, dtype, black, white):
    values = spread(low, high, dtype)
    data = codec.encode(values, quality=100)
    image = codec.decode(data)
    assert levels_apart(image, np.rint((values - float(black)) / (white - black) * 255)) <= 2
    assert_array_equal(codec.decode_array(data), image)
    assert_array_equal(next(codec.decode_many([data])), image)
    assert_array_equal(codec.decode_batch([codec.encode(photo()), data])[1], image)
    assert_array_equal(codec.decode(data, region=(9, 7, 50, 40)), image.crop((9, 7, 50, 40)))
    small = codec.decode_batch([data], size=(30, 20))[0]
    assert levels_apart(small, image.resize((30, 20), Image.Resampling.BILINEAR)) <= 1
    assert np.abs(np.asarray(codec.preview(data), float) - image.reduce(8)).mean() < 6


@pytest.mark.parametrize("psnr", [35, 48, 55])
def test_a_psnr_counts_against_the_own_range(codec, psnr):
    values = spread(1000, 5000, "u2")
    assert psnr <= decibels(values, trip(codec, values, psnr=psnr)) <= psnr + 0.3


def test_sizes_groups_efforts_and_streams_keep_the_depth(shipped_codec):
    codec, values = shipped_codec, spread(-3, 5, "f4")
    assert 0.97 * 2500 <= len(codec.encode(values, size=2500)) <= 2500
    assert decibels(values, trip(codec, values, group=1)) > 28
    plain, refined = (codec.encode(values, effort=effort) for effort in (1, 2))
    assert refined != plain
    assert decibels(values, codec.decode_array(refined, full_depth=True)) > 32
    assert [*codec.encode_many([values, photo()])] == [plain, codec.encode(photo())]


def test_a_cut_file_shows_what_it_holds(codec):
    values = spread(0, 4095, "u2")
    data = codec.encode(values, quality=90)
    with pytest.warns(tdnet.TDNetWarning, match="cut short"):
        soft = codec.decode_array(data[: len(data) // 2], partial=True, full_depth=True)
    assert decibels(values, soft) > 17


def test_what_cannot_be_kept_is_refused_by_name(codec):
    values = spread(0, 4095, "u2")
    for source, options, words in (
        (values, {"lossless": True}, "uint16 samples.*drop lossless"),
        (np.dstack([values, values]), {}, r"shape \(64, 96, 6\)"),
        (values.astype(complex), {}, "complex128"),
        (np.ma.masked_less(values, 99), {}, "masked array"),
    ):
        with pytest.raises(tdnet.TDNetError, match=words):
            codec.encode(source, **options)
