"""TIFFs that tifffile or libtiff wrote from known pixels, in each way that they can be given."""

import io
import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps, UnidentifiedImageError
from skimage.color import rgb2lab

import tdnet
from tdnet.bitstream.container import Part
from tests.runtime.images.support import ORIENTATION, each_way, opened, read, saved
from tests.support import photo

RGB = photo(32, 48)
RGB[0, 0], RGB[0, 1] = 0, 255
GREY = RGB[..., 1:2]
ALPHA = np.linspace(128, 255, 32 * 48).astype(np.uint8).reshape(32, 48, 1)
NO_DATA = 42113


def tiff(array, planar=False, **options):
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    elif array.ndim == 3:
        options["planarconfig"] = "separate" if planar else "contig"
        array = np.moveaxis(array, 2, 0) if planar else array
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, array, **options)
    return buffer.getvalue()


def spanning(levels, dtype):
    """8-bit levels over the whole range of a type."""
    if np.dtype(dtype).kind == "f":
        return (levels / 255).astype(dtype)
    limits = np.iinfo(dtype)
    return (levels.astype(object) * ((limits.max - limits.min) // 255) + limits.min).astype(dtype)


def ways(data, folder):
    """Where Pillow cannot open or load a file, there is no image to give."""
    try:
        yield from each_way(data, folder)
    except (UnidentifiedImageError, OSError, ValueError):
        return


@pytest.mark.parametrize(("byteorder", "compression"), [("<", None), (">", None), (">", "lzw")])
@pytest.mark.parametrize(
    "kind", ["minisblack", "miniswhite", "rgb", "planar rgb", "planar separated"]
)
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "f2", "f4", "f8"])
def test_every_sample_type_and_layout_reads_rightly(tmp_path, dtype, kind, byteorder, compression):
    wanted = GREY if kind.startswith("minis") else RGB
    stored = 255 - wanted if kind.endswith(("white", "separated")) else wanted
    if kind.endswith("separated"):
        stored = np.dstack([stored, 0 * GREY])
    options = {"byteorder": byteorder, "compression": compression, "photometric": kind.split()[-1]}
    data = tiff(spanning(stored, dtype), "planar" in kind, **options)
    for source in ways(data, tmp_path):
        picture, notice = read(source)
        assert_allclose(picture.pixels, wanted, atol=1)
        assert dtype[1] == "1" or "scaled to 8" in notice


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "CMYK", "YCbCr", "I;16"])
@pytest.mark.parametrize("orientation", [2, 3, 6, 7])
def test_an_orientation_is_applied_once(tmp_path, orientation, mode, compression):
    image = (
        Image.fromarray(GREY[..., 0] * np.uint16(257))
        if mode == "I;16"
        else Image.fromarray(RGB).convert(mode)
    )
    plain = Image.fromarray(read(saved(image, "TIFF", compression=compression))[0].rgb().copy())
    plain.getexif()[ORIENTATION] = orientation
    data = saved(
        image, "TIFF", compression=compression, tiffinfo={ORIENTATION: orientation}, dpi=(100, 200)
    )
    for source in each_way(data, tmp_path):
        picture, _ = read(source)
        assert_array_equal(picture.rgb(), ImageOps.exif_transpose(plain))
        assert struct.unpack("<dd?", picture.metadata[Part.RESOLUTION])[0] == (
            200 if orientation > 4 else 100
        )


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("colours", [GREY, RGB], ids=["grey", "rgb"])
@pytest.mark.parametrize("role", ["unassalpha", "assocalpha"])
def test_alpha_is_kept_whether_premultiplied_or_not(tmp_path, role, colours, dtype, planar):
    stored = np.rint(colours * (ALPHA / 255)).astype(np.uint8) if role == "assocalpha" else colours
    kind = "rgb" if colours is RGB else "minisblack"
    data = tiff(
        spanning(np.dstack([stored, ALPHA]), dtype), planar, photometric=kind, extrasamples=[role]
    )
    for source in ways(data, tmp_path):
        picture, _ = read(source)
        assert_allclose(picture.pixels, colours, atol=2)
        assert_array_equal(picture.alpha, ALPHA[..., 0])


@pytest.mark.parametrize("options", [{"bigtiff": True, "byteorder": ">"}, {"compression": "png"}])
def test_files_that_pillow_cannot_open_keep_their_tags(options):
    tags = [(ORIENTATION, "H", 1, 6), (315, "s", 0, "An artist")]
    picture, notice = read(tiff(RGB, extratags=tags, resolution=(100, 200), **options))
    assert_array_equal(picture.pixels, np.rot90(RGB, -1))
    assert (b"An artist" in picture.metadata[Part.EXIF], notice) == (True, "")
    assert struct.unpack("<dd?", picture.metadata[Part.RESOLUTION]) == (200, 100, True)


def test_twelve_bits_palettes_and_lab():
    twelve = np.rint(GREY * (4095 / 255)).astype(np.uint16)
    assert_array_equal(read(tiff(twelve, bitspersample=12))[0].pixels, GREY)
    colours = np.uint16([np.arange(256), np.arange(256)[::-1], np.full(256, 9)])
    for scale in (1, 257):
        data = tiff(GREY, photometric="palette", colormap=colours * scale)
        assert_array_equal(read(data)[0].pixels, colours.T[GREY[..., 0]])
    grey = rgb2lab(GREY.repeat(3, 2)) * (655.35, 0, 0)
    picture, notice = read(tiff(np.rint(grey).astype(np.uint16), photometric="cielab"))
    assert_allclose(picture.pixels, GREY.repeat(3, 2), atol=2)
    assert "16 bits" in notice


@pytest.mark.parametrize(
    ("dtype", "gap", "stated"),
    [
        ("f4", -9999, "-9999"),
        ("i2", -32768, "-32768"),
        ("f4", np.nan, "nan"),
        ("f4", -3.4e38, None),
        ("u4", 2**32 - 1, "4294967295"),
    ],
)
def test_no_data_takes_no_part_in_the_scale(tmp_path, dtype, gap, stated):
    heights = (GREY * 10.0).astype(dtype)
    heights[5:9] = gap
    wanted = GREY.copy()
    wanted[5:9] = 0
    data = tiff(heights, extratags=[(NO_DATA, "s", 0, stated)] if stated else [])
    for source in each_way(data, tmp_path):
        picture, notice = read(source)
        assert_array_equal(picture.pixels, wanted)
        assert "scaled to 8" in notice


def test_no_data_in_eight_bits_is_shown_as_it_is_and_named():
    picture, notice = read(tiff(GREY, extratags=[(NO_DATA, "s", 0, "255")]))
    assert_array_equal(picture.pixels, GREY)
    assert "no-data value, 255" in notice


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "i4", "i8"])
def test_wide_integers_that_hold_only_bytes_do_not_turn_black(dtype):
    assert_array_equal(read(tiff(RGB.astype(dtype), photometric="rgb"))[0].pixels, RGB)
    assert_array_equal(read(tiff(GREY.astype(dtype) // 2))[0].pixels, GREY // 2)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(("kind", "count"), [("minisblack", 2), ("minisblack", 8), ("rgb", 4)])
def test_a_picture_of_many_bands_is_refused(kind, count, planar):
    spare = ["unspecified"] * (count - (3 if kind == "rgb" else 1))
    bands = np.dstack([RGB] * 3)[..., :count]
    with pytest.raises(tdnet.TDNetError, match=f"has {count} bands"):
        read(tiff(bands, planar, photometric=kind, extrasamples=spare))


def test_padding_is_no_band():
    picture, notice = read(saved(Image.fromarray(RGB).convert("RGBX"), "TIFF"))
    assert_array_equal(picture.pixels, RGB)
    assert (picture.alpha, notice) == (None, "")


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        (GREY.astype("c8"), {}, "complex"),
        (GREY, {"photometric": "cfa"}, "camera raw"),
        (RGB, {"photometric": "ycbcr", "planar": True, "subsampling": (1, 1)}, "planar.*YCBCR"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(array, options, words):
    with pytest.raises(tdnet.TDNetError, match=words):
        read(tiff(array, **options))


def thumbnail_first(below=True, **options):
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer) as writer:
        writer.write(RGB[::4, ::4], subfiletype=1, subifds=1 if below else None)
        writer.write(GREY[..., 0], **options)
    return buffer.getvalue()


@pytest.mark.parametrize("below", [True, False])
def test_a_thumbnail_is_not_taken_for_the_picture(below):
    assert_array_equal(read(thumbnail_first(below))[0].pixels, GREY)
    assert "thumbnail" in read(opened(thumbnail_first(below)))[1]
    with pytest.raises(tdnet.TDNetError, match="camera raw"):
        read(thumbnail_first(below, photometric="cfa"))


def test_a_page_of_a_closed_file_keeps_its_tags_or_names_them(tmp_path):
    exif, image = Image.Exif(), Image.fromarray(RGB)
    exif[0x8769] = {0xA434: "A lens"}
    image.save(tmp_path / "a.tif", exif=exif.tobytes(), save_all=True, append_images=[image.copy()])
    with Image.open(tmp_path / "a.tif") as page:
        page.load()
    assert b"A lens" in read(page)[0].metadata[Part.EXIF]
    with Image.open(tmp_path / "a.tif") as page:
        page.load()
    (tmp_path / "a.tif").unlink()
    assert "Exif directory" in read(page)[1]


def test_drawing_on_a_tiff_is_kept_unless_pillow_had_misread_it():
    image = opened(tiff(RGB * np.uint16(257), photometric="rgb"))
    image.putpixel((3, 2), (1, 2, 3))
    assert read(image)[0].pixels[2, 3].tolist() == [1, 2, 3]
    image = opened(tiff(RGB * np.uint16(257), planar=True, photometric="rgb"))
    image.putpixel((3, 2), (1, 2, 3))
    with pytest.raises(tdnet.TDNetError, match="Pillow misreads this planar 16-bit"):
        read(image)


def test_the_limits_hold_before_a_tiff_is_read():
    with pytest.raises(tdnet.TDNetError, match="past the limit"):
        read(tiff(GREY.astype("f8")), limits=tdnet.Limits(max_pixels=100))


@pytest.mark.filterwarnings("error")
def test_pillow_says_nothing_of_the_files_that_are_beyond_it(caplog):
    assert read(tiff(RGB, bigtiff=True, byteorder=">"))[1] == ""
    bands = tiff(np.dstack([RGB] * 4), photometric="minisblack")
    for data in (
        bands,
        tiff(RGB)[:60],
        saved(Image.fromarray(RGB), "TIFF", compression="lzma")[:99],
    ):
        with pytest.raises(tdnet.TDNetError):
            read(data)
    assert not [record for record in caplog.records if record.name.startswith("PIL")]
