"""Colour tags against the standards' own formulas, seen through LittleCMS."""

import io
import struct

import imagecodecs
import numpy as np
import png
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import tdnet
from tdnet.bitstream.container import Part
from tdnet.images.sources import register_optional_plugins
from tdnet.images.write import save_picture
from tests.runtime.images.support import (
    PHOTO_IFD,
    SRGB,
    each_way,
    notices,
    opened,
    press_profile,
    read,
    saved,
    shown,
    srgb_levels,
    srgb_light,
    with_chunks,
)
from tests.support import photo

PIXELS = photo(32, 48)
IMAGE = Image.fromarray(PIXELS)
PNG = saved(IMAGE, "PNG")
# Linear RGB to linear sRGB, as ITU-R BT.2407 and CSS Color 4 print them.
FROM_BT2020 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]]
)
FROM_P3 = np.array([[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]])
FROM_ADOBE = np.array([[1.3984, -0.3984, 0], [0, 1, 0], [0, -0.0429, 1.0429]])
BT2020_CHRM = (b"cHRM", struct.pack(">8I", 31270, 32900, 70800, 29200, 17000, 79700, 13100, 4600))
SRGB_CHRM = (b"cHRM", struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000))
P3_LOOK = srgb_levels(srgb_light(PIXELS) @ FROM_P3.T)


def gamma(value):
    return b"gAMA", struct.pack(">I", round(value * 100_000))


def cicp(primaries, transfer, full_range=1):
    return b"cICP", bytes([primaries, transfer, 0, full_range])


def p3_profile():
    return read(with_chunks(PNG, cicp(12, 13)))[0].metadata[Part.ICC]


def bt709_light(levels):
    values = levels / 255
    return np.where(values < 0.081, values / 4.5, ((values + 0.099) / 1.099) ** (1 / 0.45))


def with_colour_box(kind, image, primaries, transfer):
    register_optional_plugins()
    data = saved(image, kind, quality=100)
    start = data.index(b"colrnclx") + 8
    return data[:start] + struct.pack(">HH", primaries, transfer) + data[start + 4 :]


@pytest.mark.parametrize(
    ("chunks", "light"),
    [
        ([gamma(1)], PIXELS / 255),
        ([gamma(1 / 1.8)], (PIXELS / 255) ** 1.8),
        ([BT2020_CHRM], srgb_light(PIXELS) @ FROM_BT2020.T),
        ([BT2020_CHRM, gamma(1 / 2.2)], (PIXELS / 255) ** 2.2 @ FROM_BT2020.T),
        ([cicp(12, 13)], srgb_light(PIXELS) @ FROM_P3.T),
        ([cicp(9, 1)], bt709_light(PIXELS) @ FROM_BT2020.T),
        ([cicp(1, 8), gamma(0.3)], PIXELS / 255),
        ([cicp(1, 13, full_range=0)], srgb_light(np.clip((PIXELS - 16.0) * 255 / 219, 0, 255))),
    ],
)
def test_png_colour_chunks_become_a_profile_that_means_the_same(tmp_path, chunks, light):
    for source in each_way(with_chunks(PNG, *chunks), tmp_path):
        picture, notice = read(source)
        assert_allclose(shown(picture), srgb_levels(light), atol=2)
        assert not notice


@pytest.mark.parametrize(
    "chunks",
    [
        [gamma(0.45455), SRGB_CHRM],
        [(b"sRGB", b"\0"), gamma(1)],
        [cicp(1, 13), gamma(1)],
        [gamma(0)],
    ],
)
def test_srgb_needs_no_profile_however_it_is_stated(chunks):
    assert read(with_chunks(PNG, *chunks))[0].metadata == {}


def test_cicp_outranks_a_profile_unless_they_agree():
    disagreeing = with_chunks(saved(IMAGE, "PNG", icc_profile=SRGB), cicp(12, 13))
    assert_allclose(shown(read(disagreeing)[0]), P3_LOOK, atol=2)
    agreeing = with_chunks(saved(IMAGE, "PNG", icc_profile=SRGB), cicp(1, 13))
    assert read(agreeing)[0].metadata == {Part.ICC: SRGB}


def test_an_unknown_or_senseless_tag_is_named():
    assert "transfer 99" in read(with_chunks(PNG, cicp(1, 99)))[1]
    assert "chromaticities" in read(with_chunks(PNG, (b"cHRM", bytes(32))))[1]


def test_a_grey_picture_gets_a_grey_profile():
    grey = IMAGE.convert("L")
    picture, _ = read(with_chunks(saved(grey, "PNG"), gamma(1)))
    assert picture.metadata[Part.ICC][16:20] == b"GRAY"
    assert_allclose(shown(picture)[..., 0], srgb_levels(np.asarray(grey) / 255), atol=1)


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
def test_the_colour_box_becomes_a_profile(tmp_path, kind):
    data = with_colour_box(kind, IMAGE, 12, 13)
    wanted = srgb_levels(srgb_light(opened(data)) @ FROM_P3.T)
    for source in each_way(data, tmp_path):
        assert_allclose(shown(read(source)[0]), wanted, atol=2)
    assert read(with_colour_box(kind, IMAGE, 1, 13))[0].metadata == {}


def test_an_avif_that_has_lost_its_file_says_that_its_colours_are_a_guess():
    image = opened(with_colour_box("AVIF", IMAGE, 12, 13))
    image.load()
    assert "colour tag" in read(image)[1]


@pytest.mark.parametrize("kind", ["PNG", "AVIF", "HEIF"])
@pytest.mark.parametrize(
    # ITU-R BT.2408, table 1: an 18 % grey card is at 38 % of either signal, and 26 of 203 nits.
    ("transfer", "name", "white"),
    [(16, "PQ", 0.58), (18, "HLG", 0.75)],
)
def test_hdr_is_tone_mapped_with_a_notice(kind, transfer, name, white):
    signal = np.repeat([0, 0.38, white, 0.9, 1], 16)
    image = Image.fromarray(np.tile(np.uint8(np.rint(255 * signal)), (16, 1))).convert("RGB")
    if kind == "PNG":
        data = with_chunks(saved(image, kind), cicp(9, transfer))
    else:
        data = with_colour_box(kind, image, 9, transfer)
    picture, notice = read(data)
    black, card, paper, bright, brightest = shown(picture)[8, 8::16, 1]
    assert f"HDR ({name})" in notice
    assert (black, brightest) == (0, 255)
    assert card == pytest.approx(srgb_levels(26 / 203), abs=3)
    assert 220 < paper < bright <= 255


def sixteen_bit_png(samples):
    buffer = io.BytesIO()
    png.from_array(samples.reshape(len(samples), -1), "RGB;16").write(buffer)
    return buffer.getvalue()


def test_all_that_is_lost_comes_in_one_notice():
    data = with_chunks(sixteen_bit_png(PIXELS * np.uint16(257)), cicp(9, 16), (b"caBX", b"claim"))
    notice = read(data)[1]
    assert all(words in notice for words in ("PQ", "8 bits", "caBX"))


@pytest.mark.parametrize(
    ("make", "bits"),
    [
        (sixteen_bit_png, 16),
        (lambda wide: b"P6 48 32 1023\n" + (wide >> 6).astype(">u2").tobytes(), 10),
        (lambda wide: b"P5 48 32 4095\n" + (wide[..., 0] >> 4).astype(">u2").tobytes(), 12),
        (lambda wide: imagecodecs.avif_encode(wide >> 6, 100, bitspersample=10), 10),
        (lambda wide: imagecodecs.jpeg2k_encode(wide >> 4, bitspersample=12), 12),
    ],
)
def test_more_than_eight_bits_are_named_in_any_format(tmp_path, make, bits):
    register_optional_plugins()
    for source in each_way(bytes(make(PIXELS * np.uint16(257))), tmp_path):
        picture, notice = read(source)
        assert f"{bits} bits" in notice
        assert_allclose(picture.pixels[..., 0], PIXELS[..., 0], atol=2)


def test_a_gain_map_is_named():
    more = {"save_all": True, "append_images": [Image.new("L", (8, 8))]}
    assert "gain map" in read(saved(IMAGE, "MPO", xmp=b'<x hdrgm:Version="1.0"/>', **more))[1]
    assert "further pictures" in read(saved(IMAGE, "MPO", **more))[1]


def test_a_camera_set_to_adobe_rgb_is_believed():
    exif = Image.Exif()
    exif[PHOTO_IFD] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}
    wanted = srgb_levels((PIXELS / 255) ** (563 / 256) @ FROM_ADOBE.T)
    assert_allclose(shown(read(saved(IMAGE, "PNG", exif=exif))[0]), wanted, atol=2)


def test_profiles_that_pillow_overlooks_are_found():
    profile, bmp, gif = p3_profile(), saved(IMAGE, "BMP"), saved(IMAGE, "GIF")
    extra = bytes(16) + b"DEBM" + bytes(52) + struct.pack("<III", len(bmp) + 70, len(profile), 0)
    bmp = bmp[:10] + struct.pack("<II", 138, 124) + bmp[18:54] + extra + bmp[54:] + profile
    pieces = [profile[start : start + 255] for start in range(0, len(profile), 255)]
    block = b"\x21\xff\x0bICCRGBG1012" + b"".join(bytes([len(p)]) + p for p in pieces) + b"\0"
    jp2 = saved(IMAGE, "JPEG2000")
    header, colour = jp2.index(b"jp2h") - 4, jp2.index(b"colr") - 4
    inner = (
        jp2[header + 8 : colour]
        + struct.pack(">I4s3B", 11 + len(profile), b"colr", 2, 0, 0)
        + profile
    )
    jp2 = jp2[:header] + struct.pack(">I4s", 8 + len(inner), b"jp2h") + inner + jp2[colour + 15 :]
    for data in (bmp, gif[:-1] + block + gif[-1:], jp2):
        assert read(data)[0].metadata[Part.ICC] == profile


def test_a_profile_for_other_pixels_is_refitted_or_named():
    linear = read(with_chunks(PNG, gamma(1)))[0].metadata[Part.ICC]
    grey = IMAGE.convert("L")
    grey.info["icc_profile"] = linear
    picture, _ = read(grey)
    wanted = srgb_levels(np.asarray(grey) / 255)
    assert_allclose(shown(picture)[..., 0], wanted, atol=1)
    colour = grey.convert("RGB")
    colour.info["icc_profile"] = picture.metadata[Part.ICC]
    assert_allclose(shown(read(colour)[0])[..., 0], wanted, atol=1)
    colour.info["icc_profile"] = press_profile()
    picture, notice = read(colour)
    assert (picture.metadata, "another kind of pixels" in notice) == ({}, True)


def test_strip_keeps_only_a_profile_that_changes_the_look(codec):
    tagged = saved(IMAGE, "PNG", icc_profile=p3_profile(), dpi=(300, 300))
    whole, stripped = (codec.encode(io.BytesIO(tagged), strip=strip) for strip in (False, True))
    assert tdnet.info(stripped).metadata == ("icc",)
    assert_array_equal(shown(codec.decode(stripped)), shown(codec.decode(whole)))
    assert read(saved(IMAGE, "PNG", icc_profile=SRGB), strip=True)[0].metadata == {}


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize(
    "kind",
    ["PNG", "JPEG", "TIFF", "WEBP", "AVIF", "HEIF", "JXL", "BMP", "JPEG2000", "TGA", "QOI", "PPM"],
)
def test_every_output_format_shows_the_same_colours(kind, mode):
    register_optional_plugins()
    image = Image.new("RGB", (32, 32), (40, 90, 60)).convert(mode)
    image.info["icc_profile"] = read(with_chunks(saved(image, "PNG"), gamma(1)))[0].metadata[
        Part.ICC
    ]
    file = io.BytesIO()
    with notices() as messages:
        save_picture(image, file, kind)
    back = Image.open(file)
    # LittleCMS refuses a profile that does not suit the pixels.
    assert_allclose(shown(back), shown(image), atol=4)
    assert bool(messages) == (kind not in ("PNG", "JPEG", "TIFF", "WEBP", "AVIF", "HEIF"))
