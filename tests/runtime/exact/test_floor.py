"""The floor, against what libwebp really writes."""

import math

import numpy as np
import pytest
import skimage.data
from PIL import Image

from tdnet.bitstream import webp
from tdnet.bitstream.tiling import Box
from tdnet.exact.floor import lossless_floor
from tdnet.exact.survey import has_graphics
from tdnet.images.picture import Picture
from tests.awkward import awkward_pictures
from tests.support import photo

AWKWARD = awkward_pictures(photo(104, 139), np.random.default_rng(1))


def as_grey(pixels):
    return np.asarray(Image.fromarray(pixels).convert("L"))[..., None]


def whole(pixels):
    return [Box(0, 0, pixels.shape[1], pixels.shape[0])]


def floor_of(pixels, alpha=None, enough=math.inf, effort=1):
    picture = Picture(pixels, alpha)
    return lossless_floor(picture, whole(pixels), enough, has_graphics(pixels), effort)


@pytest.mark.parametrize("name", AWKWARD)
def test_no_floor_is_above_the_real_size(name):
    for pixels in (AWKWARD[name], as_grey(AWKWARD[name])):
        size = len(webp.compress(pixels))
        assert floor_of(pixels) < size


def test_nor_where_many_short_copies_have_room_to_recur():
    pixels = awkward_pictures(photo(256, 300), np.random.default_rng(9))["noisy sprites of 4"]
    assert floor_of(pixels) < len(webp.compress(pixels))


@pytest.mark.parametrize("name", ["false colour", "posterised", "bilinear", "sprites of 2"])
def test_nor_above_that_of_the_highest_effort(name):
    for pixels in (AWKWARD[name][:64], as_grey(AWKWARD[name])):
        assert floor_of(pixels, effort=3) < len(webp.compress(pixels, effort=3))


@pytest.mark.parametrize(("convert", "least"), [(np.asarray, 0.65), (as_grey, 0.78)])
def test_a_photographs_floor_is_near_its_size(convert, least):
    pixels = convert(skimage.data.chelsea()[:200, :250])
    assert floor_of(pixels) > least * len(webp.compress(pixels))


def test_it_stops_once_it_has_enough():
    pixels = photo(300, 200)
    assert 5000 <= floor_of(pixels, enough=5000) < floor_of(pixels) / 5


def test_grey_counts_the_same_as_rgb_and_strides_do_not_matter():
    grey = as_grey(photo())
    assert floor_of(grey) == floor_of(np.broadcast_to(grey, photo().shape)) > 0
    assert floor_of(photo()[::-1, ::2]) == floor_of(photo()[::-1, ::2].copy()) > 0


def test_hidden_pixels_count_for_nothing():
    pixels, alpha = photo(96, 96), np.zeros((96, 96), np.uint8)
    alpha[:48] = 1
    assert floor_of(pixels, alpha) == floor_of(pixels[:48]) > 0


@pytest.mark.parametrize("size", [(1, 1), (1, 700), (700, 1), (17, 17), (2, 300)], ids=str)
def test_thin_pictures_have_a_floor_too(random, size):
    for planes in (1, 3):
        pixels = random.integers(256, size=(*size, planes), dtype=np.uint8)
        assert 0 <= floor_of(pixels) < len(webp.compress(pixels))


def test_a_photograph_that_repeats_itself_keeps_a_floor():
    pixels = np.tile(skimage.data.astronaut()[100:228, 150:342], (1, 2, 1))
    assert 0.15 < floor_of(pixels) / len(webp.compress(pixels)) < 1
