import numpy as np
import pytest
from PIL import Image

from tdnet.images.psnr import psnr
from tests.support import photo, size_and_psnr

GROUPS = [{"group": number} for number in range(1, 7)]


@pytest.mark.parametrize(
    "targets", [GROUPS[::-1], [{"quality": q} for q in (0, 5, 25, 50, 75, 95, 100)]]
)
def test_rate_and_psnr_rise_together(codec, targets):
    points = np.array([size_and_psnr(codec, photo(160, 192), **target) for target in targets])
    assert (np.diff(points, axis=0) > 0).all()


def test_a_photograph_is_better_than_jpeg_2000_of_its_size(codec, tmp_path):
    picture = photo(320, 320)
    size, decibels = size_and_psnr(codec, picture, quality=50)
    options = {"irreversible": True, "mct": 1, "quality_layers": [picture.size / size]}
    Image.fromarray(picture).save(tmp_path / "a.jp2", **options)
    assert decibels > psnr(picture, np.asarray(Image.open(tmp_path / "a.jp2"))) + 0.5


@pytest.mark.parametrize("target", [*GROUPS, *({"quality": q} for q in (0, 50, 100))], ids=str)
def test_extreme_pictures_come_back(codec, target, random):
    for colour in ((0, 0, 0), (255, 255, 255), (128, 128, 128), (255, 0, 0)):
        assert size_and_psnr(codec, np.full((40, 72, 3), colour, np.uint8), **target)[1] > 33
    stripes = np.zeros((40, 72, 3), np.uint8)
    stripes[:, ::2] = 255
    assert size_and_psnr(codec, stripes, **target)[1] > 17
    assert (
        size_and_psnr(codec, random.integers(256, size=(40, 72, 3), dtype=np.uint8), **target)[1]
        > 10
    )


def test_colour_that_changes_with_every_pixel_is_kept_at_high_quality(codec, random):
    noise = random.integers(256, size=(40, 72, 3), dtype=np.uint8)
    # Without the finest colour, a third of the noise would be lost: about 16 dB.
    assert size_and_psnr(codec, noise, quality=100)[1] > 27
    assert size_and_psnr(codec, noise, quality=100, effort=2)[1] > 30


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_ten_generations_lose_under_3_db_more_than_one(codec, quality):
    original = picture = photo(128, 160)
    history = []
    for _ in range(10):
        picture = np.asarray(codec.decode(codec.encode(picture, quality=quality)))
        history.append(psnr(original, picture))
    assert history[0] - history[-1] < 3
