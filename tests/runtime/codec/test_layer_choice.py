"""Pictures on which a guess at the layers would go wrong."""

import io
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

import tdnet
from tdnet.bitstream import webp
from tdnet.encoding.draft import Draft
from tests.support import drawing, page, photo, size_and_psnr

ROWS, COLUMNS = np.indices((192, 256))
pytestmark = pytest.mark.filterwarnings("ignore::tdnet.TDNetWarning")


def as_bytes(levels):
    return np.rint(levels).clip(0, 255).astype(np.uint8)


def noise(shape=(*ROWS.shape, 1)):
    return np.random.default_rng(3).random(shape) - 0.5


def lettered(backdrop, inks, size=13):
    image = Image.fromarray(backdrop)
    for line, ink in enumerate(inks):
        words = f"Invoice {line * 7919} was settled on {line + 3} May"
        ImageDraw.Draw(image).text((6, 3 + 21 * line), words, ink, ImageFont.load_default(size))
    return np.asarray(image)


WAVES = np.sin(COLUMNS / 31) * np.cos(ROWS / 23)
SMOOTH = {"dark": as_bytes(5 + WAVES + 0.7 * noise(ROWS.shape)), "banded": as_bytes(99 + 9 * WAVES)}
GRADIENT = as_bytes([70, 80, 140] + COLUMNS[..., None] * [0.1, 0.05, -0.1] + noise())


@pytest.mark.parametrize("target", [{}, {"quality": 10}, {"psnr": 44}, {"size": 700}], ids=str)
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_picture_is_learned(codec, name, target):
    size, quality = size_and_psnr(codec, SMOOTH[name], **target)
    assert size < len(codec.encode(SMOOTH[name], lossless=True)) / 4
    assert quality >= 44


def test_a_dark_frame_in_a_page_is_learned_and_the_text_is_not(codec):
    pixels = drawing(460, 512)[..., 0]
    pixels[76:] = np.tile(SMOOTH["dark"], (2, 2))
    assert 0.15 < tdnet.info(codec.encode(pixels)).exact < 0.3


@pytest.mark.parametrize("quality", [0, 70, 100])
def test_a_screenshot_is_not_coded_both_ways(codec, quality):
    with mock.patch.object(Draft, "learned_file_at") as learned:
        assert tdnet.info(codec.encode(drawing(), quality=quality)).exact == 1
    assert not learned.called


@pytest.mark.parametrize("quality", [20, 70])
def test_a_plot_is_smaller_than_its_lossless_file_without_making_that(codec, quality):
    figure = Figure((4, 3))
    figure.subplots().plot(np.random.default_rng(0).normal(size=(200, 4)).cumsum(axis=0))
    figure.savefig(png := io.BytesIO(), format="png")
    plot = Image.open(png).convert("RGB")
    with mock.patch.object(webp, "compress", wraps=webp.compress) as compress:
        data = codec.encode(plot, quality=quality)
    assert compress.call_count == 1
    assert len(data) < 0.7 * len(codec.encode(plot, lossless=True))


def test_faint_text_is_not_given_up_for_a_smaller_file(codec):
    pixels = lettered(np.full((192, 256, 3), 240, np.uint8), [(226, 226, 226)] * 9)
    assert tdnet.info(codec.encode(pixels, quality=10)).exact == 1


def test_a_size_gets_the_best_of_the_qualities_that_fit(codec, random):
    image = Image.fromarray(drawing(200, 300))
    image.paste("white", (0, 30, 300, 200))
    for x, y in random.integers(200, size=(120, 2)):
        colour = tuple(random.integers(256, size=3).tolist())
        ImageDraw.Draw(image).ellipse((x, y, x + 5, y + 5), colour)
    pixels = np.asarray(image)
    points = [size_and_psnr(codec, pixels, quality=quality) for quality in range(0, 71, 10)]
    for size, quality in points:
        assert size_and_psnr(codec, pixels, size=size)[1] > quality - 3
    least = min(points)[0]
    assert tdnet.info(codec.encode(pixels, size=least - 20)).exact == 1


def test_refusals_name_metadata_and_the_lossless_file(codec):
    image = Image.fromarray(photo())
    image.info["comment"] = np.random.default_rng(0).bytes(3000).hex()
    with pytest.raises(tdnet.TDNetError, match="--strip"):
        codec.encode(image, size=2000)
    with pytest.raises(tdnet.TDNetError, match="--lossless"):
        codec.encode(image, psnr=70)


@pytest.mark.parametrize("ink", [(255, 255, 255), (230, 80, 140), (40, 45, 100)], ids=str)
@pytest.mark.parametrize("size", [11, 14, 17])
def test_any_text_on_a_gradient_is_found(codec, ink, size):
    pixels = lettered(GRADIENT, [ink] * 9, size)
    found = size_and_psnr(codec, pixels)
    with mock.patch("tdnet.encoding.layers.has_graphics", return_value=False):
        learned = size_and_psnr(codec, pixels)
    assert found[0] < 0.6 * learned[0]
    assert found[1] > learned[1]


@pytest.mark.parametrize("quality", [30, 70])
@pytest.mark.parametrize("dim", [(50, 55, 100), (20, 25, 70), (125, 130, 170)], ids=str)
def test_dim_text_among_bright_keeps_its_strokes(codec, dim, quality):
    pixels = lettered(GRADIENT, ["white"] * 4 + [dim] + ["white"] * 4)
    decoded = np.asarray(codec.decode(codec.encode(pixels, quality=quality)))
    before, after = ((each - GRADIENT.astype(int))[85:106, :, 1] for each in (pixels, decoded))
    strokes = np.abs(before) > np.abs(before).max() / 2
    assert (after[strokes] / before[strokes] < 0.25).mean() < 0.03


@pytest.mark.parametrize(
    "planes",
    [
        [COLUMNS, ROWS * 255 / 192, 255 - (ROWS + COLUMNS) * 255 / 448],
        [128 + 100 * np.sin(each / 17) for each in (COLUMNS, ROWS, ROWS + COLUMNS)],
        [(ROWS + COLUMNS) * 0.4],
    ],
    ids=["ramps", "waves", "grey"],
)
def test_a_formula_is_no_larger_than_its_lossless_file(codec, planes):
    pixels = as_bytes(np.dstack(planes))
    lossless = len(codec.encode(pixels, lossless=True))
    assert max(len(codec.encode(pixels, quality=quality)) for quality in (40, 70, 95)) <= lossless


def test_a_lower_alpha_quality_never_costs_a_drawing_more(codec, random):
    large = Image.new("RGBA", (400, 300))
    for ends, colour in zip(random.random((20, 4)), random.random((20, 3)), strict=True):
        ImageDraw.Draw(large).line((400 * ends).tolist(), tuple(as_bytes(255 * colour)), 3)
    sizes = [len(codec.encode(large.reduce(2), alpha_quality=q)) for q in (100, 95, 60, 0)]
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize("options", [{"quality": 20}, {"group": 3}, {"effort": 2}], ids=str)
@pytest.mark.parametrize("picture", [photo(), page()], ids=["photograph", "page"])
def test_grey_that_is_stored_as_rgb_stays_grey(shipped_codec, picture, options):
    image = Image.fromarray(picture).convert("L").convert("RGB")
    data = shipped_codec.encode(image, **options)
    for decoded in (shipped_codec.decode(data), shipped_codec.preview(data)):
        assert decoded.mode == "RGB"
        assert not np.ptp(np.asarray(decoded), axis=2).any()


def test_a_grey_webp_stays_grey_and_one_coloured_spot_stays_coloured(codec):
    file, grey = io.BytesIO(), Image.fromarray(photo()).convert("L").convert("RGB")
    grey.save(file, "WEBP")
    assert not np.ptp(np.asarray(codec.decode(codec.encode(file))), axis=2).any()
    grey.paste("red", (88, 58, 96, 64))
    assert np.ptp(codec.decode(codec.encode(grey)).getpixel((93, 61))) > 150
