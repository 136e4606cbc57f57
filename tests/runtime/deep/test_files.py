"""A deep file comes back as one, by the word of readers other than those that wrote it."""

import io
import struct
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import pillow_jxl  # noqa: F401
import png
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms

import tdnet
from tdnet.images.colour import icc, spaces
from tdnet.images.reading.formats import jxl
from tests.runtime.deep.support import as_png, decibels, pq_of, scene, spread
from tests.runtime.images.support import (
    MAKE,
    ORIENTATION,
    each_way,
    notices,
    read,
    saved,
    shown,
    srgb_levels,
    srgb_light,
    with_chunks,
    xmp_with,
)
from tests.support import levels_apart

ADOBE = icc.build("Adobe", spaces.ADOBE_PRIMARIES, spaces.ADOBE_CURVE)
NO_DATA = 42113


def as_tiff(values, **options):
    options = {"photometric": "rgb" if values.shape[2] > 2 else "minisblack"} | options
    tifffile.imwrite(file := io.BytesIO(), values.squeeze(), **options)
    return file.getvalue()


def as_avif(values, bits=10, **tags):
    return imagecodecs.avif_encode(values.squeeze(), 100, bitspersample=bits, speed=9, **tags)


def as_heic(values):
    content = (values << 6).tobytes()
    picture = pillow_heif.from_bytes("RGB;16", values.shape[1::-1], content)
    picture.save(file := io.BytesIO(), quality=-1, chroma=444, matrix_coefficients=0)
    return file.getvalue()


def read_png(name):
    width, height, rows, _ = png.Reader(filename=name).read()
    chunks = dict(png.Reader(bytes=Path(name).read_bytes()).chunks())
    return np.array(list(rows)).reshape(height, width, -1), chunks


@pytest.fixture
def convert(cli):
    """It takes a file through both commands, and gives what the second one said."""

    def run(data, *options):
        Path("in").write_bytes(data)
        assert cli("tdnet", "encode", "in", "-o", "a.tdn", "-q", "100", "--force").code == 0
        done = cli("tdnet", "decode", "a.tdn", "--force", *options)
        assert done.code == 0, done.err
        return done.err

    return run


SOURCES = {
    "png": (16, as_png),
    "tiff": (16, as_tiff),
    "avif": (10, as_avif),
    "avif12": (12, lambda values: as_avif(values, 12)),
    "heic": (10, as_heic),
    "jxl": (12, lambda values: imagecodecs.jpegxl_encode(values, bitspersample=12, lossless=True)),
    "jp2": (
        12,
        lambda values: imagecodecs.jpeg2k_encode(values, bitspersample=12, reversible=True),
    ),
    "ppm": (10, lambda values: b"P6 96 64\n# a note\n1023\n" + values.astype(">u2").tobytes()),
    "plain ppm": (9, lambda values: b"P3 96 64 511 " + b"%d " * values.size % (*values.flat,)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_format_is_read_at_its_depth_however_it_comes(codec, name, tmp_path):
    pillow_heif.register_heif_opener()
    bits, write = SOURCES[name]
    values = spread(0, 2**bits - 1, "u2")
    for source in each_way(write(values), tmp_path):
        with notices() as said:
            data = codec.encode(source, quality=100)
        assert (said, tdnet.info(data).bits) == ([], bits)
        assert decibels(values, codec.decode_array(data, full_depth=True)) >= 56


def test_an_image_that_was_drawn_on_is_taken_as_it_is(codec):
    image = Image.open(io.BytesIO(as_png(spread(0, 65535, "u2"))))
    image.paste((255, 0, 0), (0, 0, 40, 40))
    with pytest.warns(tdnet.TDNetWarning, match="scaled to 8"):
        assert levels_apart(codec.decode(codec.encode(image, quality=100)), image) <= 5


def test_pillow_saves_and_opens_a_deep_image():
    values = spread(0, 65535, "u2", planes=1)
    data = saved(Image.fromarray(values[..., 0]), "TDN", quality=100)
    assert tdnet.info(data).dtype == "uint16"
    assert levels_apart(Image.open(io.BytesIO(data)), np.rint(values[..., 0] / 257)) <= 1


@pytest.mark.parametrize("planes", [1, 2, 3, 4])
def test_16_bits_come_back_in_each_format(convert, planes):
    colours = spread(0, 65535, "u2", planes=1 if planes < 3 else 3)
    values = np.dstack([colours, spread(9, 65535, "u2", planes=1)[::-1]])[..., :planes]
    assert "notice" not in convert(as_png(values))
    back, _ = read_png("a.png")
    assert decibels(values, back) >= 56
    assert planes % 2 or (back[..., -1] == values[..., -1]).all()
    convert(as_png(values), "-o", "a.tif")
    assert_array_equal(np.atleast_3d(tifffile.imread("a.tif")), back)
    convert(as_png(values), "-o", "a.jxl")
    assert_array_equal(np.atleast_3d(imagecodecs.imread("a.jxl", codec="jpegxl")), back)
    assert "12 of the picture's 16 bits" in convert(as_png(values), "-o", "a.avif")
    assert decibels(back / 16, np.atleast_3d(imagecodecs.imread("a.avif", codec="avif"))) > 44
    if planes % 2:
        assert "JPEG was written in 8 bits" in convert(as_png(values), "-o", "a.jpg")
        assert decibels(back / 257, np.atleast_3d(Image.open("a.jpg"))) > 38


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(-900, 3000, "i2"), (-2, 7, "f4"), (0, 1, "f2"), (0, 9e9, "i8"), (5, 6, "f8")],
)
def test_what_png_cannot_hold_becomes_a_tiff(convert, codec, low, high, dtype):
    values = spread(low, high, dtype)
    convert(as_tiff(values))
    back = tifffile.imread("a.tif")
    assert (back.dtype, Path("a.png").exists()) == (dtype, False)
    assert decibels(values, back) >= 56
    assert "write a TIFF to keep its own values" in convert(as_tiff(values), "-o", "b.png")
    assert_array_equal(Image.open("b.png"), codec.decode(Path("a.tdn").read_bytes()))


@pytest.mark.parametrize(
    ("dtype", "gap"), [("i2", 0), ("u2", 65535), ("f4", -3.4028235e38), ("f4", 0.1)]
)
def test_a_named_gap_comes_back_with_its_tag_and_no_data_becomes_one(convert, dtype, gap):
    values = spread(0 if dtype == "u2" else -20, 40, dtype, planes=1)
    values[values == gap], values[10:30, 50:] = 1, gap
    convert(as_tiff(values, extratags=[(NO_DATA, "s", 0, str(gap))]))
    with tifffile.TiffFile("a.tif") as file:
        assert float(file.pages[0].tags[NO_DATA].value) == gap
        assert_array_equal(file.asarray() == gap, values[..., 0] == gap)


def test_a_maps_mask_comes_back_as_its_alpha(convert):
    values, is_data = spread(0, 4000, "u2", planes=1)[..., 0], scene(planes=1)[..., 0] > 0.4
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(values)
        writer.write(is_data, subfiletype=4, photometric="mask")
    convert(file.getvalue())
    back, _ = read_png("a.png")
    assert_array_equal(back[..., 1], 65535 * is_data)
    assert decibels(values, back[..., 0], is_data) >= 56


def test_white_at_zero_stays_so_or_is_turned_round(convert):
    values = spread(0, 65535, "u2", planes=1)
    convert(as_tiff(values, photometric="miniswhite"))
    with tifffile.TiffFile("a.tif") as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        assert decibels(values[..., 0], file.asarray()) >= 56
    convert(as_tiff(values, photometric="miniswhite"), "-o", "a.png")
    assert decibels(65535 - values, read_png("a.png")[0]) >= 56


@pytest.mark.parametrize(("transfer", "kind"), [(16, "PQ"), (18, "HLG")])
@pytest.mark.parametrize(("primaries", "planes"), [(9, 3), (12, 3), (5, 3), (9, 1)])
def test_hdr_stays_as_it_is_in_every_format(convert, codec, transfer, kind, primaries, planes):
    values = spread(60, 800, "u2", planes=planes)
    source = as_avif(values, primaries=primaries, transfer=transfer)
    assert "notice" not in convert(source).replace("notice: in: the output is larger", "")
    back, chunks = read_png("a.png")
    assert (chunks[b"cICP"], chunks[b"sBIT"][0]) == (bytes([primaries, transfer, 0, 1]), 10)
    assert decibels(values * (65535 / 1023), back) >= 56
    first = codec.decode(Path("a.tdn").read_bytes())
    for name, bits in (("a.png", 16), ("a.tif", 16), ("a.avif", 10), ("a.jxl", 10)):
        convert(source, "-o", name)
        again = codec.encode(name, quality=100)
        assert (tdnet.info(again).hdr, tdnet.info(again).bits) == (kind, bits)
        assert decibels(shown(first), shown(codec.decode(again))) > 38
    assert struct.pack(">4sHH", b"nclx", primaries, transfer) in Path("a.avif").read_bytes()
    assert decibels(values, np.atleast_3d(cv2.imread("a.tif", -1))[..., ::-1] / 64.06) >= 56


def test_light_levels_are_kept_or_named(convert):
    red, green, blue, white = (34000, 16000), (13250, 34500), (7500, 3000), (15635, 16450)
    display = struct.pack(">8H2I", *red, *green, *blue, *white, 40_000_000, 50)
    levels = {b"mDCV": display, b"cLLI": struct.pack(">2I", 12_000_000, 2_500_000)}
    source = as_png(spread(0, 50000, "u2"), (b"cICP", b"\x09\x10\0\1"), *levels.items())
    assert "light levels" not in convert(source, "-o", "a.avif")
    avif = Path("a.avif").read_bytes()
    assert struct.pack(">4s8H2I", b"mdcv", *green, *blue, *red, *white, 40_000_000, 50) in avif
    assert struct.pack(">4s2H", b"clli", 1200, 250) in avif
    convert(avif)
    assert levels.items() <= read_png("a.png")[1].items()
    for name in ("a.tif", "a.jxl"):
        assert "light levels; write a PNG" in convert(source, "-o", name)
    convert(Path("a.jxl").read_bytes())
    assert read_png("a.png")[1][b"cLLI"] == struct.pack(">2I", 12_000_000, 0)
    shallow = with_chunks(saved(Image.new("L", (8, 8)), "PNG"), *levels.items())
    assert "does not keep its light levels" in read(shallow)[1]


def test_jpeg_xls_intensity_target_is_kept(convert):
    """cjxl 0.7 made this of two grey pixels, with its own primaries and a gamma, for 600 nits."""
    source = bytes.fromhex(
        "ff0a0070013f004200c4094442824024148884025c84c0eb02f824011751a02526c082010000002008020100"
        "3c004b188b15428a042b1e809c5fda0f00"
    )
    assert "light levels; write a JPEG XL" in convert(source)
    assert "light levels" not in convert(source, "-o", "a.jxl")
    assert jxl.header_of(io.BytesIO(Path("a.jxl").read_bytes())).peak == 600


def test_pq_is_shown_with_its_ordinary_light_unchanged(codec):
    light = srgb_light(255 * scene()) * 0.55
    light[:8, :8] = 1000 / 203
    values = np.rint(65535 * pq_of(203 * light)).astype("u2")
    data = codec.encode(io.BytesIO(as_png(values, (b"cICP", b"\1\x10\0\1"))), quality=100)
    image = np.asarray(codec.decode(data))
    assert np.abs(image[16:] - srgb_levels(light[16:])).mean() < 0.6
    assert image[:8, :8].min() >= 252


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.avif", "a.jxl"])
def test_the_profile_the_metadata_and_the_turn_are_kept(convert, name):
    values, tags = spread(0, 65535, "u2"), Image.Exif()
    tags.update({MAKE: "Lumen", ORIENTATION: 6})
    carrier = saved(Image.new("L", (1, 1)), "PNG", icc_profile=ADOBE, exif=tags)
    chunks = [pair for pair in png.Reader(bytes=carrier).chunks() if pair[0] in (b"iCCP", b"eXIf")]
    packet = xmp_with(elements="<dc:format>deep</dc:format>")
    convert(as_png(values, *chunks, (b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + packet)), "-o", name)
    with Image.open(name) as image:
        assert image.info["icc_profile"] == ADOBE
        assert b"<dc:format>deep" in Path(name).read_bytes()
        assert b"Lumen" in Path(name).read_bytes()
        assert name == "a.jxl" or image.getexif()[MAKE] == "Lumen"
        assert decibels(np.rot90(values, -1) / 257, np.asarray(image)) > 40


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.avif", "a.jxl"])
def test_linear_light_keeps_its_shadows_and_stays_linear(convert, codec, name):
    levels = 60 * scene()
    values = np.rint(65535 * srgb_light(levels)).astype("u2")
    linear = icc.build("Linear", spaces.ADOBE_PRIMARIES, spaces.Curve(1.0))
    convert(as_tiff(values, iccprofile=linear), "-o", name)
    first = codec.decode(Path("a.tdn").read_bytes())
    assert levels_apart(first, levels.round()) <= 1
    red = ImageCms.ImageCmsProfile(io.BytesIO(first.info["icc_profile"])).profile.red_colorant
    assert red == ImageCms.ImageCmsProfile(io.BytesIO(linear)).profile.red_colorant
    assert Image.open(name).info["icc_profile"] == linear
    assert np.abs(shown(codec.decode(codec.encode(name, quality=100))) - shown(first)).mean() < 1.5


def test_a_region_keeps_its_depth_and_a_preview_is_a_png(convert):
    values = spread(-1, 1, "f4")
    convert(as_tiff(values), "--region", "10,20,60,50")
    assert decibels(values[20:50, 10:60], tifffile.imread("a.tif")) > 50
    assert "notice" not in convert(as_tiff(values), "--preview")
    assert Image.open("a.png").size == (12, 8)


def test_info_tells_the_depth_and_the_kind_of_hdr(convert, cli):
    convert(as_avif(spread(60, 800, "u2"), primaries=9, transfer=16))
    assert "RGB 10-bit uint16 from 60 to 800, PQ HDR," in cli("tdnet", "info", "a.tdn").out
