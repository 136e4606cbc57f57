"""How well each shipped model compresses."""

from pathlib import Path

import numpy as np
import pytest
import skimage.data
from PIL import Image

from tdnet.metrics.psnr import psnr
from tests.support import photo, size_and_psnr

GROUPS = [{"group": number} for number in range(1, 7)]
PICTURES = {
    "astronaut": lambda: skimage.data.astronaut()[22:278, 100:356],
    "chelsea": lambda: skimage.data.chelsea()[22:278, 100:356],
    "coffee": lambda: skimage.data.coffee()[22:278, 100:356],
    "noise": lambda: np.random.default_rng(0).integers(256, size=(40, 72, 3), dtype=np.uint8),
}
TARGETS = [{"quality": 5}, {"quality": 50}, {"quality": 95}, {"group": 1}, {"group": 6}]
# By folder under model/shipped, then by picture: (bytes, dB) at each of TARGETS. The test that
# fails for a missing row prints it.
FIGURES = {
    "light": {
        "astronaut": [(1146, 27.4), (3714, 32.47), (12917, 38.83), (4484, 33.38), (1022, 26.94)],
        "chelsea": [(1139, 27.87), (4534, 32.34), (15711, 39.59), (5529, 33.2), (983, 27.47)],
        "coffee": [(1042, 29.4), (3356, 33.74), (11847, 39.66), (4056, 34.49), (932, 28.86)],
        "noise": [(399, 10.99), (2526, 16.06), (8780, np.inf), (3245, 17.15), (350, 10.9)],
    },
    "compact": {
        "astronaut": [(1142, 28.29), (3677, 33.48), (13527, 40.19), (4313, 34.18), (956, 27.54)],
        "chelsea": [(860, 27.6), (3732, 32.27), (15908, 40.35), (4543, 33.01), (704, 27.02)],
        "coffee": [(845, 29.75), (2744, 34.44), (11380, 40.84), (3287, 35.12), (709, 29.01)],
        "noise": [(783, 11.97), (4007, 22.49), (8019, 28.01), (4361, 21.81), (510, 11.31)],
    },
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_model_holds_its_own_figures(shipped_codec, name):
    """The margins allow for another processor's rounding. If it does better, update the row."""
    picture, model = PICTURES[name](), Path(shipped_codec.models.default.folder).name
    measured = [size_and_psnr(shipped_codec, picture, **target) for target in TARGETS]
    row = f"{model} {name}: {[(size, round(decibels, 2)) for size, decibels in measured]}"
    assert FIGURES.get(model, {}).get(name) == [
        (pytest.approx(size, rel=0.01), pytest.approx(decibels, abs=0.05))
        for size, decibels in measured
    ], row


@pytest.mark.parametrize(
    "targets", [GROUPS[::-1], [{"quality": q} for q in (0, 5, 25, 50, 75, 95, 100)]]
)
def test_size_and_psnr_rise_together(shipped_codec, targets):
    points = [size_and_psnr(shipped_codec, photo(160, 192), **target) for target in targets]
    assert (np.diff(points, axis=0) > 0).all()


def test_a_photograph_is_better_than_jpeg_2000_of_its_size(compact_codec, tmp_path):
    picture = photo(320, 320)
    size, decibels = size_and_psnr(compact_codec, picture, quality=50)
    options = {"irreversible": True, "mct": 1, "quality_layers": [picture.size / size]}
    Image.fromarray(picture).save(tmp_path / "a.jp2", **options)
    assert decibels > psnr(picture, np.asarray(Image.open(tmp_path / "a.jp2"))) + 0.5


@pytest.mark.parametrize("target", [*GROUPS, *({"quality": q} for q in (0, 50, 100))], ids=str)
def test_extreme_pictures_come_back(shipped_codec, target, random):
    def decibels(picture):
        return size_and_psnr(shipped_codec, picture, **target)[1]

    for colour in ((0, 0, 0), (255, 255, 255), (128, 128, 128), (255, 0, 0)):
        assert decibels(np.full((40, 72, 3), colour, np.uint8)) > 33
    stripes = np.zeros((40, 72, 3), np.uint8)
    stripes[:, ::2] = 255
    assert decibels(stripes) > 17
    # The lowest qualities rightly drop noise in single pixels, but must keep half of this.
    noise = random.integers(256, size=(10, 18, 3), dtype=np.uint8).repeat(4, 0).repeat(4, 1)
    assert decibels(noise) > psnr(noise, np.full_like(noise, 128)) + 3


def test_colour_that_changes_with_every_pixel_is_kept_at_high_quality(shipped_codec):
    noise = PICTURES["noise"]()
    assert size_and_psnr(shipped_codec, noise, quality=100)[1] >= 40
    assert size_and_psnr(shipped_codec, noise, quality=100, effort=2)[1] >= 40


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_ten_generations_lose_under_3_db_more_than_one(shipped_codec, quality):
    original = picture = photo(128, 160)
    history = []
    for _ in range(10):
        picture = np.asarray(shipped_codec.decode(shipped_codec.encode(picture, quality=quality)))
        history.append(psnr(original, picture))
    assert history[0] - history[-1] < 3
