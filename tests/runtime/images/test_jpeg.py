"""A JPEG with all its pixels converts, however oddly it was written, and a damaged one does not."""

import base64

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageFile

import tdnet
from tests.runtime.images.support import each_way, opened, read, saved
from tests.support import photo

IMAGE = Image.fromarray(photo(64, 96)).crop((0, 0, 93, 61))
LAYOUTS = {
    "baseline": saved(IMAGE, "JPEG", quality=90),
    "progressive": saved(IMAGE, "JPEG", quality=90, progressive=True, subsampling=1),
    "restarts": saved(IMAGE, "JPEG", quality=90, restart_marker_blocks=2, subsampling=0),
    "grey": saved(IMAGE.convert("L"), "JPEG", optimize=True),
    "RGB": saved(IMAGE, "JPEG", keep_rgb=True),
    "CMYK": saved(IMAGE.convert("CMYK"), "JPEG"),
    "4:1:1": bytes(imagecodecs.jpeg8_encode(np.asarray(IMAGE), subsampling="411")),
    "4:4:0": bytes(imagecodecs.jpeg8_encode(np.asarray(IMAGE), subsampling="440")),
}
layouts = pytest.mark.parametrize("jpeg", LAYOUTS.values(), ids=LAYOUTS)


def with_harmless_oddities(jpeg):
    """libjpeg warns of each, and would then keep quiet about damage."""
    tables = jpeg.index(b"\xff\xdb")
    jpeg = jpeg[:tables].replace(b"JFIF\0\1", b"JFIF\0\2") + b"junk" + jpeg[tables:]
    return jpeg.replace(b"\0\x3f\0", b"\0\0\0", 1) if jpeg.count(b"\xff\xda") == 1 else jpeg


ODDITIES = {
    "none": lambda jpeg: jpeg,
    "no end marker": lambda jpeg: jpeg[:-2],
    "padding": lambda jpeg: jpeg[:-2] + bytes(500) + jpeg[-2:],
    "padding alone": lambda jpeg: jpeg[:-2] + bytes(500),
    "in its header": with_harmless_oddities,
}


@layouts
@pytest.mark.parametrize("oddity", ODDITIES)
def test_a_whole_jpeg_has_pillows_pixels_and_no_notice(jpeg, oddity):
    data = ODDITIES[oddity](jpeg)
    for source in (data, opened(data)):
        picture, notice = read(source, lossless=True)
        assert_array_equal(
            np.dstack([picture.pixels, *[picture.alpha][: opened(jpeg).layers // 4]]),
            np.atleast_3d(opened(jpeg)),
        )
        assert not notice


@layouts
def test_a_makers_data_may_follow_in_place_of_the_end_marker(jpeg, random):
    assert_array_equal(read(jpeg[:-2] + random.bytes(3000))[0].pixels, read(jpeg)[0].pixels)


DAMAGE = {
    "cut": lambda jpeg, middle: jpeg[:middle],
    "cut and closed": lambda jpeg, middle: jpeg[:middle] + jpeg[-2:],
    "a piece missing": lambda jpeg, middle: jpeg[: middle - 90] + jpeg[middle + 90 :],
    "half downloaded": lambda jpeg, middle: jpeg[:middle] + bytes(20 * len(jpeg)),
    "odd and cut": lambda jpeg, middle: with_harmless_oddities(jpeg)[:middle] + jpeg[-2:],
}


@layouts
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_jpeg_is_refused(jpeg, damage):
    data = DAMAGE[damage](jpeg, (jpeg.rindex(b"\xff\xda") + len(jpeg)) // 2)
    for source in (data, opened(data)):
        with pytest.raises(tdnet.TDNetError, match="damaged or cut short"):
            read(source)


def test_a_sector_of_zeros_is_damage_unless_the_codes_can_make_one():
    jpeg = LAYOUTS["baseline"]
    for start in range(700, len(jpeg) - 600, 100):
        with pytest.raises(tdnet.TDNetError, match="damaged"):
            read(jpeg[:start] + bytes(512) + jpeg[start + 512 :])
    flat = saved(Image.new("RGB", (512, 512)), "JPEG", optimize=True)
    assert (bytes(512) in flat, read(flat)[1]) == (True, "")


def test_a_progressive_jpeg_that_is_cut_between_scans_is_refused():
    jpeg = LAYOUTS["progressive"]
    with pytest.raises(tdnet.TDNetError, match="cut short"):
        read(jpeg[: jpeg.rindex(b"\xff\xc4")])


def test_damage_is_named_where_the_caller_has_accepted_the_pixels(tmp_path, monkeypatch):
    jpeg = LAYOUTS["baseline"]
    *_, loaded = each_way(jpeg[:-500] + jpeg[-2:], tmp_path)
    assert "damaged" in read(loaded)[1]
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    assert "damaged" in read(jpeg[:-500])[1]


def test_each_view_of_a_stereo_jpeg_can_be_chosen():
    data = saved(IMAGE, "MPO", save_all=True, append_images=[Image.new("RGB", (8, 8), "white")])
    assert "--frame" in read(data)[1]
    assert read(data, frame=1)[0].pixels.min() == 255


def test_an_arithmetic_scan_that_is_cut_is_refused():
    ramp = base64.b64decode(  # by cjpeg -arithmetic -quality 50
        "/9j/4AAQSkZJRgABAQAAAQABAAD/2wBDABALDA4MChAODQ4SERATGCgaGBYWGDEjJR0oOjM9PDkzODdASFxOQERX"
        "RTc4UG1RV19iZ2hnPk1xeXBkeFxlZ2P/yQALCAAQABABAREA/8wABgAQEAX/2gAIAQEAAD8A/wBmCMBa97C76sfI"
        "gb48eID/2Q=="
    )
    assert np.abs(read(ramp)[0].pixels[..., 0] - 8 * np.indices((16, 16)).sum(0)).max() < 8
    with pytest.raises(tdnet.TDNetError, match="cut short"):
        read(ramp[:-9])
