from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.bitstream.container import pack, unpack
from tdnet.encoding import colour_factor
from tdnet.encoding.colour_axes import best_turn
from tdnet.metrics.psnr import psnr
from tests import reference_decoder
from tests.support import COMPACT_MODEL, levels_apart, photo, size_and_psnr

TINT = np.array([1, 0.45, 0.1])


def tinted(height=96, width=128):
    """Nearly all of its detail lies along one colour, which is far from grey."""
    grain = np.random.default_rng(0).normal(0, 1, (height, width, 3))
    return (photo(height, width)[..., 1:2] * TINT + grain).clip(0, 255).astype(np.uint8)


def has_factor(data):
    return tdnet.info(data).colour_factor


def test_the_strongest_colour_is_turned_to_grey():
    turn, saved = best_turn(tinted(), 0.1, 256)
    turned = turn @ TINT
    assert turned / np.linalg.norm(turned) == pytest.approx([3**-0.5] * 3, abs=0.02)
    assert saved > 0.1


@pytest.mark.parametrize("target", [{"quality": 20}, {"quality": 85}, {"group": 2}], ids=str)
def test_it_gives_fewer_bytes_and_no_more_error(compact_codec, monkeypatch, target):
    assert has_factor(compact_codec.encode(tinted(), **target))
    size, decibels = size_and_psnr(compact_codec, tinted(), **target)
    monkeypatch.setattr(colour_factor, "NETWORKS", ())
    plain_size, plain_decibels = size_and_psnr(compact_codec, tinted(), **target)
    assert size < 0.95 * plain_size
    assert decibels > plain_decibels


def test_it_is_not_sent_where_it_would_not_pay(codec):
    neutral = np.repeat(photo(96, 128)[..., 1:2], 3, axis=2)
    for picture, quality in ((neutral, 70), (tinted(), 100), (tinted(2, 2), 70)):
        assert not has_factor(codec.encode(picture, tune="psnr", quality=quality))
    assert not has_factor(codec.encode(tinted(), tune="looks"))


@pytest.mark.parametrize("side", [5, 1], ids=["whole", "patches"])
def test_a_trial_takes_a_good_factor_and_refuses_a_bad_one(compact_codec, monkeypatch, side):
    picture = tinted(136, 160)
    by_forecast = compact_codec.encode(picture)
    monkeypatch.setattr(colour_factor, "_SURE", np.inf)
    monkeypatch.setattr(colour_factor, "_PATCHES_A_SIDE", side)
    assert has_factor(by_forecast)
    assert compact_codec.encode(picture) == by_forecast

    def wrong_way_round(*arguments):
        rotation, saved = best_turn(*arguments)
        return rotation.T, saved

    monkeypatch.setattr(colour_factor, "best_turn", wrong_way_round)
    assert not has_factor(compact_codec.encode(picture))


def test_white_black_and_saturated_spots_keep_their_colours(compact_codec):
    picture, spots = tinted(128, 192), [(255, 255, 255), (0, 0, 0), (0, 0, 255), (128, 128, 128)]
    for number, colour in enumerate(spots):
        picture[8:24, 8 + 32 * number :][:, :16] = colour
    data = compact_codec.encode(picture, group=1)
    assert has_factor(data)
    decoded = np.asarray(compact_codec.decode(data))
    for number, colour in enumerate(spots):
        inside = decoded[12:20, 12 + 32 * number :][:, :8]
        assert inside.mean(axis=(0, 1)) == pytest.approx(colour, abs=4)


def test_every_way_of_decoding_turns_it_back(compact_codec):
    picture = tinted(64, 96)
    data = compact_codec.encode(picture)
    whole = compact_codec.decode(data)
    assert (has_factor(data), tdnet.info(data).version) == (True, 2)
    assert levels_apart(whole, reference_decoder.decode(data, COMPACT_MODEL)[1]) <= 2
    assert compact_codec.decode(data, region=(5, 9, 70, 30)) == whole.crop((5, 9, 70, 30))
    assert np.array_equal(compact_codec.decode_array(data), whole)
    assert psnr(np.asarray(whole.reduce(8)), np.asarray(compact_codec.preview(data))) > 27
    with pytest.warns(tdnet.TDNetWarning):
        assert psnr(picture, np.asarray(compact_codec.decode(data[:-9], partial=True))) > 22


def test_the_native_decoder_turns_it_back_too(codec, monkeypatch):
    monkeypatch.setattr(colour_factor, "NETWORKS", ("light",))
    data = codec.encode(tinted(64, 96))
    assert has_factor(data)
    expected = reference_decoder.decode(data, codec.models.default.folder)[1]
    assert levels_apart(codec.decode(data), expected) <= 2
    assert psnr(np.asarray(codec.decode(data).reduce(8)), np.asarray(codec.preview(data))) > 27


def test_targets_and_efforts_keep_their_promises(compact_codec):
    data = compact_codec.encode(tinted(), size=1500)
    assert has_factor(data)
    assert 0.97 * 1500 <= len(data) <= 1500
    assert 38 <= size_and_psnr(compact_codec, tinted(), psnr=38)[1] <= 38.3
    plain, slow = (size_and_psnr(compact_codec, tinted(), effort=effort) for effort in (1, 3))
    assert slow != plain
    assert slow[1] >= plain[1]


def test_a_factor_on_grey_or_with_no_learned_layer_is_refused(codec):
    for data in (codec.encode(photo()[..., 0]), codec.encode(photo(8, 8), lossless=True)):
        file = unpack(data, codec.limits)
        with pytest.raises(tdnet.TDNetError, match="no colours to turn"):
            codec.decode(pack(file._replace(header=file.header._replace(colours=bytes(12)))))


def test_any_twelve_bytes_decode(compact_codec, random):
    file = unpack(compact_codec.encode(tinted(32, 32)), compact_codec.limits)
    for factor in (bytes(12), b"\x80" * 12, b"\x7f" * 12, random.bytes(12)):
        data = pack(file._replace(header=file.header._replace(colours=factor)))
        expected = reference_decoder.decode(data, COMPACT_MODEL)[1]
        assert np.mean(compact_codec.decode_array(data) != expected) < 0.01


def test_info_names_it(cli):
    Image.fromarray(tinted()).save("tinted.png")
    assert cli("tdnet", "encode", "tinted.png", "--tune", "psnr").code == 0
    assert ", colour factor," in cli("tdnet", "info", Path("tinted.tdn")).out


def test_the_cuda_twin_turns_as_the_cpu_does(gpu, compact_codec):
    picture = tinted(40, 300)
    expected = compact_codec.encode(picture)
    assert has_factor(expected)
    pixels = compact_codec.decode_array(expected)
    with tdnet.Codec(COMPACT_MODEL, threads=1, backend="cuda") as on_gpu:
        assert levels_apart(on_gpu.decode(expected), pixels) <= 2
        on_device = on_gpu.decode_array(expected)
        assert levels_apart(on_device.view().download(), pixels) <= 2
        for source, host in ((picture, picture), (on_device, on_device.view().download())):
            assert has_factor(on_gpu.encode(source))
            size, decibels = size_and_psnr(compact_codec, host)
            data = on_gpu.encode(source)
            assert len(data) == pytest.approx(size, rel=0.01)
            assert psnr(host, compact_codec.decode_array(data)) == pytest.approx(decibels, abs=0.1)
