from functools import partial
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.metrics.psnr import psnr
from tdnet.metrics.ssimulacra2 import Ssimulacra2
from tdnet_bench.metrics.measures import Scorer
from tests.support import photo


def point(codec, picture, **options):
    data = codec.encode(picture, **options)
    return psnr(picture, np.asarray(codec.decode(data))), np.log(len(data))


@pytest.mark.parametrize(
    ("rate", "neighbours"),
    [
        ({"quality": 80}, [{"quality": quality} for quality in (72, 80, 88)]),
        ({"group": 2}, [{"group": group} for group in (3, 2, 1)]),
    ],
    ids=["quality", "group"],
)
def test_more_effort_needs_fewer_bits_for_the_same_psnr(compact_codec, rate, neighbours):
    codec, picture = compact_codec, photo(192, 352)
    curve = np.polyfit(
        *zip(*(point(codec, picture, **near) for near in neighbours), strict=True), 2
    )
    points = [point(codec, picture, **rate, effort=effort) for effort in (2, 3)]
    excess = [size - np.polyval(curve, decibels) for decibels, size in points]
    assert excess[1] < excess[0] < -0.005


def test_more_effort_needs_fewer_bits_for_the_same_looks(codec):
    picture = photo(192, 352)
    measure = Ssimulacra2(picture)

    def looks(**options):
        data = codec.encode(picture, **options)
        return measure(np.asarray(codec.decode(data))), np.log(len(data))

    curve = np.polyfit(*zip(*(looks(quality=quality) for quality in (62, 70, 78)), strict=True), 2)
    points = [looks(quality=70, effort=effort) for effort in (2, 3)]
    assert max(size - np.polyval(curve, score) for score, size in points) < -0.005


def test_more_effort_does_not_buy_its_own_measure_with_cvvdp(codec):
    picture = photo(256, 352)
    scorer = Scorer(picture)

    def seen(**options):
        data = codec.encode(picture, **options)
        return scorer.score("cvvdp", codec.decode_array(data)), np.log(len(data))

    def excess(quality):
        curve = [seen(quality=quality + change) for change in (-6, 0, 6)]
        score, size = seen(quality=quality, effort=2)
        return size - np.polyval(np.polyfit(*zip(*curve, strict=True), 2), score)

    assert np.mean([excess(quality) for quality in (30, 50, 70)]) < 0


@pytest.mark.parametrize("target", [{"quality": 5}, {"quality": 90}, {"group": 4}], ids=str)
@pytest.mark.parametrize("tune", ["looks", "psnr"])
def test_effort_never_lowers_the_tunes_own_measure(codec, tune, target):
    picture = photo(70, 100)
    measure = Ssimulacra2(picture) if tune == "looks" else partial(psnr, picture)
    plain, *refined = (
        measure(np.asarray(codec.decode(codec.encode(picture, tune=tune, effort=effort, **target))))
        for effort in (1, 2, 3)
    )
    assert min(refined) >= plain


def test_a_size_target_holds_at_any_effort(codec):
    assert 0.97 * 900 <= len(codec.encode(photo(), size=900, effort=2)) <= 900


@pytest.mark.parametrize("rate", [{"quality": 0}, {"quality": 100}, {"group": 6}], ids=str)
def test_effort_does_not_spoil_extreme_pictures(codec, random, rate):
    for picture in (
        255 * random.integers(2, size=(33, 47, 3), dtype=np.uint8),
        np.full((1, 1, 3), 255, np.uint8),
    ):
        plain, refined = (point(codec, picture, **rate, effort=effort) for effort in (1, 3))
        assert min(refined[0], 50) > min(plain[0], 50) - 1.5


def test_the_command_and_pillow_pass_it_on(cli, codec):
    image = Image.fromarray(photo())
    image.save("a.png")
    image.save("saved.tdn", effort=2)
    assert cli("tdnet", "encode", "a.png", "--effort", 2).code == 0
    for name in ("a.tdn", "saved.tdn"):
        assert Path(name).read_bytes() == codec.encode(image, effort=2) != codec.encode(image)
    assert cli("tdnet", "encode", "a.png", "-f", "--effort", 4).refused("give 1, 2 or 3")


def test_the_papers_network_refuses_it(trained):
    codec = tdnet.Codec(trained("paper", "paper") / "engine", backend="cpu")
    with codec, pytest.raises(tdnet.TDNetError, match="needs the light or compact network"):
        codec.encode(photo(), effort=2)
