import io

import numpy as np
import pytest
from PIL import Image

import tdnet
from tests.support import drawing, outside_data, page, photo


def saved_size(pixels, name, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, name, **options)
    return file.tell()


@pytest.mark.parametrize("planes", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [(1, 1), (3, 70), (33, 41), (2, 17000)], ids=str)
def test_every_value_comes_back(codec, random, planes, size):
    pixels = random.integers(256, size=(*size, planes), dtype=np.uint8)
    pixels[::2, ::3, -1] = 0  # with alpha, this hides colours
    data = codec.encode(pixels, lossless=True)
    assert np.array_equal(np.atleast_3d(codec.decode(data)), pixels)
    found = tdnet.info(data)
    assert (found.version, found.exact, found.lossless, found.tiles) == (2, 1, True, 0)
    assert found.mode == ("L", "LA", "RGB", "RGBA")[planes - 1]


@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_alpha_that_is_all_opaque_is_still_there(codec, mode):
    image = Image.fromarray(photo(9, 9)).convert(mode)
    decoded = codec.decode(codec.encode(image, lossless=True))
    assert (decoded.mode, decoded.tobytes()) == (mode, image.tobytes())


@pytest.mark.parametrize(
    ("mode", "words"),
    [
        ("I;16", "16 bits"),
        ("I", "32 bits"),
        ("F", "32 bits"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_values_that_would_change_are_refused_with_no_notice(codec, mode, words):
    image = Image.new(mode, (8, 8), 7)
    with pytest.raises(tdnet.TDNetError, match=f"has {words}.*drop lossless"):
        codec.encode(image, lossless=True)
    with pytest.raises(tdnet.TDNetError, match=words):
        list(codec.encode_many([image], lossless=True))
    with pytest.raises(OSError, match=words):
        image.save(io.BytesIO(), "TDN", lossless=True)


def test_the_png_suite_comes_back_or_is_too_deep(codec):
    for path in sorted(outside_data("formats/pngsuite").glob("bas*.png")):
        if path.stem.endswith("16"):  # Pillow would narrow the coloured ones without a word
            with pytest.raises(tdnet.TDNetError, match="16 bits"):
                codec.encode(path, lossless=True)
        else:
            decoded = codec.decode(codec.encode(path, lossless=True))
            with Image.open(path) as image:
                assert decoded.convert("RGBA").tobytes() == image.convert("RGBA").tobytes(), path


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"quality": 80}, "drop it or quality"),
        ({"group": 1}, "drop it or group"),
        ({"alpha_quality": 50}, "keeps the alpha too"),
        ({"effort": 4}, "no effort 4"),
    ],
)
def test_options_that_contradict_it_are_refused(codec, options, words):
    with pytest.raises(tdnet.TDNetError, match=words):
        codec.encode(photo(), lossless=True, **options)


def test_it_is_smaller_than_png_and_as_small_as_webp(codec):
    for pixels in (photo(128, 128), page(), np.dstack([page(), drawing(200, 290)[..., 0]])):
        size = len(codec.encode(pixels, lossless=True))
        assert size < saved_size(pixels, "PNG", optimize=True)
        assert size <= 1.02 * saved_size(pixels, "WEBP", lossless=True, exact=True)


def test_more_effort_is_as_exact(codec):
    data = codec.encode(page(), lossless=True, effort=3)
    assert data != codec.encode(page(), lossless=True)
    assert np.array_equal(codec.decode(data), page())


def test_no_model_is_opened_and_metadata_stays():
    image = Image.fromarray(photo())
    image.info["xmp"] = b"<x/>"
    with tdnet.Codec() as codec:
        data = codec.encode(image, lossless=True)
        assert codec.decode(data).info == codec.preview(data).info == {"xmp": b"<x/>"}
        assert codec.machine.backend is None


def test_pillow_saves_it_as_it_would_a_webp():
    file = io.BytesIO()
    with pytest.warns(tdnet.TDNetWarning, match="no use for quality"):
        Image.fromarray(photo()).save(file, "TDN", lossless=True, quality=100)
    assert np.array_equal(Image.open(file), photo())


def test_the_commands_write_and_describe_it(cli):
    Image.fromarray(photo()).save("a.png")
    assert cli("tdnet", "encode", "a.png", "--lossless").code == 0
    assert "no learned layer, 100.0 % exact, lossless" in cli("tdnet", "info", "a.tdn").out
    assert cli("tdnet", "decode", "a.tdn", "-o", "b.png").code == 0
    assert np.array_equal(Image.open("b.png"), photo())
    assert cli("tdnet", "encode", "b.png", "--lossless", "-q", 9).refused("drop it or quality")
    Image.new("I;16", (8, 8), 40000).save("deep.png")
    assert cli("tdnet", "encode", "deep.png", "--lossless").refused("16 bits")
