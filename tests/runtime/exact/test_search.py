"""The survey, and the native loops of the search against plain statements of them."""

import itertools
from collections import Counter

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage

from tdnet.exact import segment
from tdnet.exact.borders import grown
from tdnet.exact.neighbours import as_colours, contrast, flat_colours, in_long_runs, is_among
from tdnet.exact.survey import has_graphics
from tests.support import drawing, on_a_gradient, outside_data, page, photo


def test_the_survey_finds_drawing_in_any_theme():
    captioned = np.vstack([photo(300, 400), drawing(60, 400)[10:]])
    for pixels in (drawing(), drawing(dark=True), 255 - drawing(), page(), on_a_gradient()):
        assert has_graphics(pixels)
        assert has_graphics(pixels[..., 1:2])
    assert has_graphics(captioned)


def test_blown_highlights_are_not_paper(random):
    pixels = skimage.data.chelsea() // 2 + random.integers(60, 70, (300, 451, 1), np.uint8)
    for left in range(20, 400, 60):
        pixels[40:90, left : left + 9] = 255
    assert not has_graphics(pixels)
    assert has_graphics(np.minimum(pixels, 230))


def test_no_validation_photograph_is_taken_for_a_drawing():
    for path in outside_data("validation").glob("*.png"):
        assert not has_graphics(np.atleast_3d(Image.open(path))), path


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 3), (9, 1, 3), (21, 70, 1), (21, 70, 3)])
def test_contrast_and_colours(random, shape):
    pixels = random.integers(256, size=shape, dtype=np.uint8)[::-1, :, ::-1]
    edged = np.pad(pixels.astype(int), ((1, 1), (1, 1), (0, 0)), "edge")
    around = np.array([edged[:-2, 1:-1], edged[2:, 1:-1], edged[1:-1, :-2], edged[1:-1, 2:]])
    assert_array_equal(contrast(as_colours(pixels)), np.abs(around - pixels).max(axis=(0, 3)))
    rgb = np.broadcast_to(pixels, (*shape[:2], 3))
    assert_array_equal(as_colours(pixels), rgb @ np.array([1, 1 << 8, 1 << 16]))


@pytest.mark.parametrize("count", [0, 1, 900])
def test_is_among(count):
    colours = as_colours(page())
    wanted = np.unique(colours)[-2 * count :: 2][:count]
    assert_array_equal(is_among(colours, wanted), np.isin(colours, wanted))


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_long_runs_and_flat_colours(random, turn):
    colours = random.integers(100, 1 << 24, size=(14, 45), dtype=np.uint32)
    colours[:, 1:16], colours[:, 16:32], colours[3, 16:37] = 5, 7, 7
    colours = np.ascontiguousarray(turn(colours))
    assert_array_equal(in_long_runs(colours), colours == 7)
    assert list(flat_colours(colours, colours > 0)) == [7]
    assert list(flat_colours(colours, colours != 7)) == []


def test_grown(random):
    area = random.random((30, 41)) < 0.02
    assert_array_equal(grown(area, 3), ndimage.binary_dilation(area, np.ones((7, 7))))


def test_copies_of_a_patch_share_its_novelty(random):
    colours = np.tile(random.integers(1 << 24, size=(9, 11), dtype=np.uint32), (2, 3))
    starts = np.zeros(colours.shape, bool)
    starts[1:, 3:] = True
    patches = [colours[y - 1 : y + 1, x - 3 : x + 1].tobytes() for y, x in np.argwhere(starts)]
    counts, novelty = Counter(patches), segment._novelty(colours, starts)
    assert not novelty[~starts].any()
    # A few patches share a hash.
    assert np.isclose(novelty[starts], [1 / counts[patch] for patch in patches]).mean() > 0.9


def test_the_best_blocks_are_the_best_of_all_choices(random):
    def gain(blocks):
        borders = sum(np.diff(blocks, axis=axis).sum(axis=(-2, -1)) for axis in (-2, -1))
        return (blocks * savings).sum(axis=(-2, -1)) - segment._BORDER_BITS * borders

    choices = np.array(list(itertools.product([False, True], repeat=12))).reshape(-1, 3, 4)
    for savings in random.normal(0, 200, (10, 3, 4)).astype(np.float32):
        assert gain(segment._best_blocks(savings)) == pytest.approx(gain(choices).max(), abs=5)
