"""Pictures that are shared between the learned layer and the exact one."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw, ImageFilter

import tdnet
from tdnet.bitstream import webp
from tdnet.bitstream.container import Part, pack, unpack
from tdnet.bitstream.exact_layer import read_pieces
from tdnet.exact.segment import exact_pixels
from tdnet.learned.native import NativeCoder
from tdnet.limits import DEFAULT_LIMITS
from tdnet.metrics.psnr import psnr
from tdnet_kernels import _native
from tests.support import (
    PHOTO_IN_PAGE,
    drawing,
    levels_apart,
    on_a_gradient,
    page,
    photo,
    size_and_psnr,
)


def patterns():
    random, (rows, columns) = np.random.default_rng(0), np.indices((48, 72))
    green, magenta = np.uint8([0, 255, 0]), np.uint8([255, 0, 255])
    slope = np.indices((192, 192, 1)).sum(axis=0) // 2
    sprites = random.integers(100, 140, size=(24, 8, 8, 3), dtype=np.uint8)
    patched = photo(96, 128)
    patched[21:61, 35:75] = random.integers(2, size=(40, 40, 3)) * 255
    return {
        "noise": random.integers(256, size=(48, 72, 3), dtype=np.uint8),
        "grey noise": random.integers(256, size=(48, 72), dtype=np.uint8),
        "checkerboard": np.where(((rows + columns) % 2)[..., None], green, magenta),
        "stripes": np.where((columns % 2)[..., None], green, magenta),
        "noise in a photograph": patched,
        "tiled photograph": np.tile(photo(37, 43), (7, 7, 1)),
        "dithered photograph": np.asarray(Image.fromarray(photo()).quantize(8).convert("RGB")),
        "ramp": np.dstack([3 * columns, 5 * rows, columns + rows]).astype(np.uint8),
        "drawing": drawing(),
        "page": page(),
        "ink": on_a_gradient(),
        "tiles on a slope": (
            np.tile(random.integers(60, size=(24, 24, 3)), (8, 8, 1)) + slope
        ).astype(np.uint8),
        "sprites": np.vstack([np.hstack(random.permutation(sprites)) for _ in range(24)]),
        "ramp with holes": np.dstack(
            [3 * columns, 5 * rows, rows, random.integers(2, size=rows.shape) * 255]
        ).astype(np.uint8),
    }


PATTERNS = patterns()


def by_pillow(codec, data):
    """The whole learned layer of a file, with its one exact piece pasted over it."""
    container = unpack(data, DEFAULT_LIMITS)
    window, (piece,) = container.header.window, read_pieces(container, Part.EXACT)
    image = Image.new("RGB", piece.box[2:])
    image.paste(
        codec.decode(pack(container._replace(header=container.header.learned(), parts={}))),
        window[:2],
    )
    exact = Image.fromarray(webp.decompress(piece.stream))
    image.paste(exact, mask=exact)
    return image


@pytest.fixture
def small_pieces():
    with mock.patch.multiple(
        "tdnet.exact.pieces", _SIDE_FOR_GRAPHICS=64, _SIDE=64, _SIDE_FOR_SCREENS=64
    ):
        yield


@pytest.mark.parametrize("dark", [False, True])
def test_a_page_is_smaller_and_better_than_by_the_learned_layer_alone(shipped_codec, dark):
    size, quality = size_and_psnr(shipped_codec, page(dark), quality=80)
    with mock.patch("tdnet.encoding.layers.exact_pixels", return_value=False):
        learned_size, learned_quality = size_and_psnr(shipped_codec, page(dark), quality=70)
    assert size < 0.8 * learned_size
    assert quality > learned_quality


@pytest.mark.parametrize("quality", [5, 70])
def test_the_margin_is_untouched_up_to_the_photographs_edge(codec, quality):
    data = codec.encode(page(), quality=quality)
    is_changed = (np.asarray(codec.decode(data)) != page()).any(axis=2)
    assert is_changed[PHOTO_IN_PAGE].mean() > 0.9
    is_changed[PHOTO_IN_PAGE] = False
    assert not is_changed[31:183, 89:273].any()
    found = tdnet.info(data)
    assert (found.version, found.lossless) == (2, False)
    assert found.exact == pytest.approx(1 - 128 * 160 / (200 * 290), abs=0.03)


@pytest.mark.parametrize("name", ["astronaut", "chelsea", "camera", "coffee", "rocket"])
def test_a_photograph_pays_no_byte_and_no_search(codec, name):
    with (
        mock.patch("tdnet.encoding.layers.exact_pixels") as search,
        mock.patch.object(webp, "compress") as compress,
    ):
        found = tdnet.info(codec.encode(getattr(skimage.data, name)()[:300, :400]))
    assert (found.exact, search.called, compress.called) == (0, False, False)


@pytest.mark.parametrize(("blur", "quality"), [(0, 95), (0, 100), (5, 70), (5, 95)])
def test_nor_is_a_fine_or_smooth_photograph_decoded_or_coded_twice(codec, blur, quality):
    image = Image.fromarray(skimage.data.chelsea()).filter(ImageFilter.GaussianBlur(blur))
    with (
        mock.patch("tdnet.encoding.layers.ruined_pixels") as repair,
        mock.patch.object(webp, "compress") as compress,
    ):
        codec.encode(image, quality=quality)
    assert (repair.called, compress.called) == (False, False)


def test_text_on_a_gradient_is_smaller_and_better_as_ink(shipped_codec):
    pixels = on_a_gradient(240, 400)
    size, quality = size_and_psnr(shipped_codec, pixels)
    with mock.patch("tdnet.encoding.layers.has_graphics", return_value=False):
        learned_size, learned_quality = size_and_psnr(shipped_codec, pixels)
    assert size < 0.6 * learned_size
    assert quality > learned_quality


def test_regions_and_previews_of_ink_agree_with_the_whole(codec):
    image, region = Image.fromarray(on_a_gradient()), (31, 17, 150, 90)
    data = codec.encode(image)
    assert 0.1 < tdnet.info(data).exact < 0.7
    assert levels_apart(codec.decode(data, region=region), codec.decode(data).crop(region)) <= 1
    assert psnr(np.asarray(image.reduce(8)), np.asarray(codec.preview(data))) > 30


def test_a_shadow_stays_exact_round_a_photographs_corners():
    card = Image.new("L", (420, 400))
    ImageDraw.Draw(card).rounded_rectangle((75, 75, 344, 324), 18, 255)
    image = Image.fromarray(drawing(400, 420))
    image.paste("white", (35, 35, 385, 365))
    image.paste("black", mask=card.filter(ImageFilter.GaussianBlur(10)).point(lambda v: v // 2))
    image.paste(Image.fromarray(photo(400, 420)), mask=card)
    exact = exact_pixels(np.asarray(image), None)
    assert exact[np.asarray(card.filter(ImageFilter.MaxFilter(5))) == 0].all()
    assert not exact[80:140, 130:320].any()  # lower down, the photograph has pure black


def test_a_photograph_on_a_plain_backdrop_has_no_exact_layer(codec):
    pixels = np.pad(photo(160, 160), ((0, 0), (61, 61), (0, 0)))
    assert tdnet.info(codec.encode(pixels)).exact == 0


def test_a_photograph_shown_twice_is_learned_twice(codec):
    found = tdnet.info(codec.encode(np.hstack([page(), page()])))
    assert found.exact == pytest.approx(tdnet.info(codec.encode(page())).exact, abs=0.03)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("region", [None, (150, 101, 533, 290), (270, 0, 380, 400)], ids=str)
def test_nothing_is_synthesised_between_a_pages_photographs(codec, threads, region):
    data = codec.encode(np.tile(page(), (2, 2, 1)))
    with (
        tdnet.Codec(threads=threads, backend="cpu") as decoder,
        mock.patch.object(
            NativeCoder, "decode", autospec=True, side_effect=NativeCoder.decode
        ) as native,
    ):
        decoded = decoder.decode(data, region=region)
    wanted = native.call_args.args[1][0].wanted
    assert sum(box.width * box.height for box in wanted) <= 4 * 17 * 21
    assert np.array_equal(decoded, by_pillow(codec, data).crop(region))


def test_ink_is_blended_as_pillow_would(codec):
    data = codec.encode(on_a_gradient(121, 203))
    assert np.array_equal(codec.decode(data), by_pillow(codec, data))


def test_a_photograph_needs_no_repair_at_the_top_quality(shipped_codec):
    assert tdnet.info(shipped_codec.encode(photo(160, 160), quality=100)).exact == 0


def test_a_group_stays_in_the_tucker_layer(codec):
    found = tdnet.info(codec.encode(drawing(), group=1))
    assert (found.exact, found.group) == (0, 1)


@pytest.mark.parametrize("name", PATTERNS)
def test_no_quality_is_larger_than_lossless(codec, name):
    lossless = len(codec.encode(PATTERNS[name], lossless=True))
    for quality in (0, 50, 85, 99, 100):
        assert len(codec.encode(PATTERNS[name], quality=quality)) <= lossless, quality


@pytest.mark.parametrize("name", [name for name in PATTERNS if "holes" not in name])
def test_the_top_quality_gives_40_db_on_any_pattern(shipped_codec, name):
    assert size_and_psnr(shipped_codec, PATTERNS[name], quality=100)[1] >= 40


def test_what_the_model_ruins_is_repaired_without_going_lossless(compact_codec):
    pixels = photo(200, 200)
    pixels[64:96, 64:96] = PATTERNS["noise"][:32, :32]
    data = compact_codec.encode(pixels, quality=100)
    assert 0 < tdnet.info(data).exact < 0.1
    assert psnr(pixels[64:96, 64:96], np.asarray(compact_codec.decode(data))[64:96, 64:96]) >= 40


@pytest.mark.parametrize("level", [0, 255])
@pytest.mark.parametrize("size", [(1, 1), (5, 5), (70, 90)], ids=str)
def test_pure_white_and_black_are_exact(shipped_codec, level, size):
    pixels = np.full((*size, 3), level, np.uint8)
    assert np.array_equal(shipped_codec.decode(shipped_codec.encode(pixels, quality=30)), pixels)


@pytest.mark.parametrize("name", ["drawing", "page"])
def test_size_and_fidelity_rise_with_quality(codec, name):
    points = [size_and_psnr(codec, PATTERNS[name], quality=q) for q in (10, 50, 70, 90, 100)]
    sizes, qualities = map(list, zip(*points, strict=True))
    assert (sizes, qualities) == (sorted(set(sizes)), sorted(set(qualities)))


@pytest.mark.filterwarnings("ignore::tdnet.TDNetWarning")
def test_targets_keep_their_meaning(codec):
    size = len(codec.encode(page(), quality=60))
    data = codec.encode(page(), size=size)
    assert 0.95 * size <= len(data) <= size
    assert tdnet.info(data).exact > 0.5
    assert 38 <= size_and_psnr(codec, page(), psnr=38)[1] < 39
    assert size_and_psnr(codec, drawing(), psnr=99)[1] == np.inf


def test_a_size_below_the_exact_layers_least_is_met_without_it(codec):
    with mock.patch("tdnet.encoding.layers.exact_pixels", return_value=False):
        size = len(codec.encode(drawing(), quality=0))
    assert size < len(codec.encode(drawing(), quality=0))
    assert len(codec.encode(drawing(), size=size)) <= size


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize("options", [{}, {"lossless": True}], ids=str)
@pytest.mark.usefixtures("small_pieces")
def test_regions_and_previews_agree_with_the_whole(codec, mode, options):
    image = Image.fromarray(page()[:197, :283]).convert(mode)
    if mode.endswith("A"):
        image.putalpha(Image.fromarray(drawing(197, 283)[..., 0] | 128))
    data = codec.encode(image, **options)
    whole = codec.decode(data)
    for region in [(0, 0, 30, 20), (90, 30, 131, 77), (150, 100, 151, 101), (200, 150, 283, 197)]:
        assert levels_apart(codec.decode(data, region=region), whole.crop(region)) <= 1
    preview = codec.preview(data)
    assert (preview.mode, preview.size) == (mode, (36, 25))
    assert psnr(np.asarray(image.reduce(8)), np.asarray(preview)) > 30


@pytest.mark.usefixtures("small_pieces")
def test_a_region_decodes_only_its_own_pieces_and_no_model_that_it_does_not_need(codec):
    data = codec.encode(page())
    with (
        tdnet.Codec() as fresh,
        mock.patch.object(webp, "decompress", wraps=webp.decompress) as decompress,
    ):
        fresh.decode(data, region=(0, 0, 20, 20))
        assert (decompress.call_count, fresh.machine.backend) == (1, None)


@pytest.mark.usefixtures("small_pieces")
def test_threads_do_not_change_the_file(codec):
    with tdnet.Codec(threads=3, backend="cpu") as threaded:
        data = threaded.encode(page())
        assert data == codec.encode(page())
        assert threaded.decode(data) == codec.decode(data)


@pytest.mark.parametrize("picture", [drawing, page, photo])
@pytest.mark.parametrize("quality", [70, 100])
def test_hidden_colour_never_reaches_a_file_that_is_not_lossless(codec, random, picture, quality):
    first = np.dstack([picture(), np.full(picture().shape[:2], 255, np.uint8)])
    first[20:50, 10:60, 3] = 0
    second = first.copy()
    second[20:50, 10:60, :3] = random.integers(256, size=(30, 50, 3))
    data = codec.encode(first, quality=quality)
    assert data == codec.encode(second, quality=quality)
    decoded = np.asarray(codec.decode(data))
    assert np.array_equal(decoded[..., 3], first[..., 3])
    assert psnr(first[..., :3], decoded[..., :3], first[..., 3]) > 30


@pytest.mark.parametrize("level", [0, 255])
def test_a_tiny_flat_picture_is_spared_webps_header(codec, level):
    picture = np.full((32, 32, 3), level, np.uint8)
    data = codec.encode(picture)
    assert len(data) < len(codec.encode(picture, lossless=True))
    assert np.array_equal(codec.decode(data), picture)


def test_a_screenshot_is_decoded_to_a_png_as_small_as_pillows(cli):
    Image.fromarray(drawing(200, 400)).save("a.png")
    assert cli("tdnet", "encode", "a.png").code == 0
    assert cli("tdnet", "decode", "a.tdn", "-o", "b.png").code == 0
    with Image.open("b.png") as decoded:
        decoded.save("c.png")
    assert Path("b.png").stat().st_size <= Path("c.png").stat().st_size


def test_a_small_picture_on_a_wide_backdrop_is_learned_alone(codec):
    pixels = np.pad(photo(80, 80), ((90, 90), (120, 120), (0, 0)), constant_values=255)
    assert tdnet.info(codec.encode(pixels)).exact == pytest.approx(1 - 80 / 260 / 4, abs=0.01)


def test_a_picture_is_surveyed_once(codec):
    with mock.patch.object(_native, "finds_graphics", wraps=_native.finds_graphics) as survey:
        assert tdnet.info(codec.encode(PATTERNS["sprites"], quality=100)).lossless
    assert survey.call_count == 1


def test_solid_ink_keeps_its_very_colour(codec):
    pixels = on_a_gradient()
    pixels[20:100:17, 10:190] = pixels[21:101:17, 10:190] = (251, 230, 90)
    decoded = np.asarray(codec.decode(codec.encode(pixels, quality=40)))
    assert (decoded[20:100:17, 10:190] == (251, 230, 90)).all()


def test_a_pale_patch_in_a_frame_is_not_taken_for_the_gradient(codec):
    pixels = on_a_gradient(240, 400)
    pixels[104:136] = np.floor(pixels[0] + np.random.default_rng(1).random((32, 400, 1)) * 1.5)
    pixels[116:124, 100:160] = 255
    pixels[117:123, 101:159] = pale = pixels[0, 130] + 13
    data = codec.encode(pixels)
    assert tdnet.info(data).exact < 0.7
    assert levels_apart(np.asarray(codec.decode(data))[117:123, 101:159], pale) <= 4


def test_black_letters_do_not_take_the_hue_of_a_dark_panel(codec):
    image = Image.new("RGB", (240, 120), "white")
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 0, 119, 119), fill=(0, 0, 32))
    draw.text((130, 40), "Places", fill="black", font_size=16)
    letters = np.asarray(codec.decode(codec.encode(image)))[:, 125:].astype(int)
    assert letters.min() < 20
    assert np.ptp(letters, axis=2).max() <= 10  # they are still grey
