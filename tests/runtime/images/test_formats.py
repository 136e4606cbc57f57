"""Each format that TDNet names is read as another library reads it, or as it was built by hand."""

import gc
import io
import struct
import sys
import tracemalloc
import zlib

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import tdnet
from tdnet.bitstream.container import Part
from tdnet.images.read import read_picture
from tdnet.images.sources import register_optional_plugins
from tests.runtime.images.support import (
    ORIENTATION,
    SRGB,
    opened,
    read,
    saved,
    with_chunks,
    xmp_with,
)
from tests.support import photo

RGB = photo(30, 44)[:29, :43].copy()
RGB[0, 0], RGB[0, 1] = 0, 255
ALPHA = np.linspace(1, 255, 29 * 43).astype(np.uint8).reshape(29, 43, 1)
PLANES = {"L": RGB[..., 1:2], "RGB": RGB, "RGBA": np.dstack([RGB, ALPHA])}
IMAGE = Image.fromarray(RGB)


def planes_of(data, **options):
    picture, _ = read(bytes(data), **options)
    return picture.pixels if picture.alpha is None else np.dstack([picture.pixels, picture.alpha])


def refusal(data, **options):
    with pytest.raises(tdnet.TDNetError) as raised:
        read(data, **options)
    return str(raised.value)


def by_opencv(data):
    planes = np.atleast_3d(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED))
    return planes if planes.shape[2] == 1 else planes[..., [2, 1, 0, 3][: planes.shape[2]]]


def by_libheif(data):
    return np.asarray(pillow_heif.open_heif(data))


OTHER_READERS = {
    "JPEG": (imagecodecs.jpeg8_decode, "L RGB"),
    "PNG": (imagecodecs.spng_decode, "L RGB RGBA"),
    "WEBP": (imagecodecs.webp_decode, "RGB RGBA"),
    "AVIF": (imagecodecs.avif_decode, "L RGB RGBA"),
    "GIF": (imagecodecs.gif_decode, "RGB"),
    "TIFF": (by_opencv, "L RGB"),
    "PPM": (by_opencv, "L RGB"),
    "BMP": (by_opencv, "L RGB"),
    "HEIF": (by_libheif, "L RGB RGBA"),
    "JXL": (imagecodecs.jpegxl_decode, "L RGB RGBA"),
    "JPEG2000": (imagecodecs.jpeg2k_decode, "L RGB RGBA"),
    "QOI": (imagecodecs.qoi_decode, "RGB RGBA"),
}


@pytest.mark.parametrize(
    ("kind", "mode"),
    [(kind, m) for kind, (_, modes) in OTHER_READERS.items() for m in modes.split()],
)
def test_each_format_is_read_as_another_library_reads_it(kind, mode):
    register_optional_plugins()
    data = saved(Image.fromarray(PLANES[mode].squeeze()), kind)
    wanted = OTHER_READERS[kind][0](data).reshape(29, 43, -1)
    assert_allclose(planes_of(data), wanted, atol=2 * (kind in ("AVIF", "JXL")))


@pytest.mark.parametrize(
    ("data", "name"),
    [
        *((saved(IMAGE, kind), kind) for kind in ("PCX", "SGI", "DDS", "EPS", "PDF", "DIB")),
        (saved(IMAGE.convert("1"), "XBM"), "XBM"),
        (b"8BPS\0\1" + bytes(99), "Photoshop"),
        (b"\0\0\2\0\1\0\x20\x20" + bytes(99), "cursor"),
        (b"\0\0\0\x14ftypqt  " + bytes(99), "video"),
        (b'<?xml version="1.0"?>\n<svg/>', "SVG"),
        (b"Some words.", "not a picture"),
        (b"", "not a picture"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_refused_by_name_with_the_cure(data, name):
    assert name in refusal(data)
    assert "convert it" in refusal(data)


@pytest.mark.parametrize("kind", ["PCX", "SGI", "DDS"])
def test_an_image_of_any_origin_is_taken(kind):
    assert_array_equal(read(opened(saved(IMAGE, kind)))[0].pixels, RGB)


def test_an_endless_stream_is_refused_by_its_start(codec):
    class Video:
        def read(self, size):
            return b"\0\0\0\x14ftypqt  ".ljust(size)

    assert "video" in refusal(Video())
    with pytest.raises(tdnet.TDNetError, match="video"):
        next(codec.encode_many([Video()]))


@pytest.mark.parametrize(
    ("module", "data", "package"),
    [
        ("pillow_heif", b"\0\0\0\x18ftypmif1\0\0\0\0mif1heic", "pillow-heif"),
        ("pillow_jxl", imagecodecs.jpegxl_encode(RGB), "pillow-jxl-plugin"),
    ],
    ids=["HEIC", "JPEG XL"],
)
def test_a_missing_plugin_is_named(monkeypatch, module, data, package):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install {package}" in refusal(bytes(data))


@pytest.mark.parametrize("kind", [*OTHER_READERS, "TGA", "ICO"])
def test_every_format_keeps_to_the_limit_on_pixels_and_is_refused_when_cut(kind):
    register_optional_plugins()
    data = saved(IMAGE, kind)
    assert "past the limit" in refusal(data, limits=tdnet.Limits(max_pixels=99))
    assert refusal(data[: len(data) // 2], limits=tdnet.Limits())


def dib(rows, bits, packing=0, masks=(), palette=b"", heights=1, width=None):
    """`rows` has the bytes of each row of pixels, from the top."""
    size, width = 124 if masks else 40, width or len(rows[0]) * 8 // bits
    fields = (size, width, len(rows) * heights, 1, bits, packing, len(palette) // 4, *masks)
    header = struct.pack(f"<IiiHHI12xI4x{len(masks)}I", *fields) + (b"BGRs" if masks else b"")
    padded = (bytes(row).ljust(-(-len(row) // 4) * 4, b"\0") for row in rows[::-1])
    return header.ljust(size, b"\0") + palette, b"".join(padded)


def bmp(header, pixels):
    return b"BM" + struct.pack("<III", 0, 0, 14 + len(header)) + header + pixels


def rows_of(planes):
    return list(planes.reshape(len(planes), -1))


BGRA = PLANES["RGBA"][..., [2, 1, 0, 3]]
ARGB_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
GREYS = bytes(np.arange(256, dtype=np.uint8).repeat(4))


@pytest.mark.parametrize("packing", [0, 3])
def test_a_bmps_alpha_counts_if_a_mask_states_it_and_it_is_not_blank(packing):
    assert_array_equal(planes_of(bmp(*dib(rows_of(BGRA), 32, packing, ARGB_MASKS))), PLANES["RGBA"])
    blank = BGRA * np.uint8([1, 1, 1, 0])
    assert_array_equal(planes_of(bmp(*dib(rows_of(blank), 32, packing, ARGB_MASKS))), RGB)


def test_a_bmps_spare_byte_is_named_if_it_may_be_alpha():
    picture, notice = read(bmp(*dib(rows_of(BGRA), 32)))
    assert (picture.alpha, "alpha" in notice) == (None, True)
    assert_array_equal(picture.pixels, RGB)


@pytest.mark.parametrize(
    ("header", "pixels", "levels"),
    [
        (*dib([b"\0\1\1\0"], 8, palette=GREYS[:4] + GREYS[-4:]), [0, 255, 255, 0]),
        (*dib([b"\x01\x10"], 4, palette=GREYS[:4] + GREYS[-4:]), [0, 255, 255, 0]),
        (*dib([b"\x0f\x73"], 4, palette=GREYS[:64]), [0, 15, 7, 3]),
        (
            dib([b"???"], 4, 2, palette=GREYS[400:464])[0],
            b"\0\5\x12\x34\x50\0\1\x60\0\1",
            range(101, 107),
        ),
        (
            dib([b"????"], 8, 1, palette=GREYS[400:464])[0],
            b"\1\3\0\2\2\0\1\5\0\1",
            [103, 100, 100, 105],
        ),
    ],
    ids=["two of 256", "two of 16", "indices", "odd run of RLE4", "jump in RLE8"],
)
def test_a_bmps_palette_and_runs_are_read_rightly(header, pixels, levels):
    assert planes_of(bmp(header, pixels))[0, :, 0].tolist() == list(levels)


@pytest.mark.parametrize("masks", [(0x7C00, 0x3E0, 0x1F, 0x8000), (0xF00, 0xF0, 0xF, 0xF000)])
def test_a_bmp_that_pillow_misreads_is_refused_with_the_cure(masks):
    assert "convert" in refusal(bmp(*dib([b"\0\xfc" * 2], 16, 3, masks)))


def tga(planes, kind, bits, descriptor, palette=b"", tail=b""):
    fields = (bool(palette), kind, len(palette) // 3, 24 * bool(palette), 43, 29, bits, descriptor)
    return struct.pack("<xBB2xHB4xHHBB", *fields) + palette + planes.tobytes() + tail


@pytest.mark.parametrize(
    ("data", "wanted"),
    [
        (tga(BGRA[::-1, :, :3], 2, 24, 0), RGB),
        (tga(BGRA[:, ::-1], 2, 32, 0x38), PLANES["RGBA"]),
        (tga(BGRA * np.uint8([1, 1, 1, 0]), 2, 32, 0x20), RGB),
        (tga(PLANES["L"], 3, 8, 0x20), PLANES["L"]),
        (
            tga(PLANES["L"], 1, 8, 0x20, bytes(np.uint8(range(255, -1, -1)).repeat(3))),
            (255 - PLANES["L"]).repeat(3, 2),
        ),
        (tga(np.full((29, 43), 0xFC00, "<u2"), 2, 16, 0x21), np.full((29, 43, 3), (255, 0, 0))),
        (tga(np.tile(np.uint8([0x80 + 42, 9]), 29), 11, 8, 0), np.full((29, 43, 1), 9)),
    ],
    ids=["from below", "from the right", "blank alpha", "grey", "palette", "16 bits", "runs"],
)
def test_a_tga_is_read_as_it_was_built(data, wanted):
    assert_array_equal(planes_of(data), wanted)


def test_a_tgas_odd_alpha_is_undone_or_refused():
    area = bytes(494) + b"\4" + struct.pack("<II", 18 + 29 * 43 * 4, 0) + b"TRUEVISION-XFILE.\0"
    dimmed = tga(np.full((29, 43, 4), (20, 60, 100, 128), np.uint8), 2, 32, 8, tail=area)
    assert planes_of(dimmed)[0, 0].tolist() == [199, 120, 40, 128]
    assert "TGA with one bit" in refusal(tga(ALPHA.astype("<u2") << 8, 2, 16, 1))


def ico(*icons):
    """Each icon is its width, the depth that the directory states, and its bytes."""
    start, entries = 6 + 16 * len(icons), b""
    for width, bits, content in icons:
        entries += struct.pack("<BB2xHHII", width, 29, 1, bits, len(content), start)
        start += len(content)
    return struct.pack("<3H", 0, 1, len(icons)) + entries + b"".join(icon[2] for icon in icons)


def masked(planes, bits):
    mask = dib(list(np.packbits(ALPHA[..., 0] < 128, axis=1)), 1)[1]
    return b"".join(dib(rows_of(planes), bits, heights=2)) + mask


CUT_OUT = np.dstack([RGB, np.where(ALPHA < 128, 0, 255)])


@pytest.mark.parametrize(
    ("data", "wanted"),
    [
        (ico((43, 24, masked(BGRA[..., :3], 24))), CUT_OUT),
        (ico((43, 24, masked(BGRA[..., :3] // 9, 24)), (43, 32, masked(BGRA, 32))), PLANES["RGBA"]),
        (ico((43, 0, masked(BGRA, 32))), PLANES["RGBA"]),
        (ico((43, 32, masked(BGRA * np.uint8([1, 1, 1, 0]), 32))), CUT_OUT),
        (
            ico((43, 32, saved(Image.new("P", (43, 29)), "PNG", transparency=0))),
            np.zeros((29, 43, 4)),
        ),
    ],
    ids=["mask", "two depths", "no depth stated", "blank alpha", "PNG with a clear colour"],
)
def test_an_icon_is_read_as_it_was_built(data, wanted):
    assert_array_equal(planes_of(data), wanted)


@pytest.mark.filterwarnings("ignore::tdnet.TDNetWarning")
@pytest.mark.parametrize("container", ["jp2", "j2k"])
@pytest.mark.parametrize("mode", PLANES)
@pytest.mark.parametrize("bits", [4, 9, 12, 16])
def test_jpeg_2000_of_any_depth_keeps_black_and_white(bits, mode, container):
    top = 2**bits - 1
    stored = np.rint(PLANES[mode] * (top / 255)).astype(np.uint16 if bits > 8 else np.uint8)
    data = imagecodecs.jpeg2k_encode(stored.squeeze(), codecformat=container, bitspersample=bits)
    assert_allclose(planes_of(data), stored * (255 / top), atol=0.51)


def test_jpeg_2000_of_many_bands_is_refused():
    data = saved(Image.fromarray(PLANES["RGBA"]), "JPEG2000")
    infrared = data.replace(b"\0\3\0\1\0\0", b"\0\3\xff\xff\xff\xff")  # its role is unstated
    assert "4 bands" in refusal(bytes(infrared))


def test_jpeg_xls_header_says_how_it_is_turned_and_whether_it_is_premultiplied():
    register_optional_plugins()
    exif = Image.Exif()
    exif[ORIENTATION] = 6
    data = saved(IMAGE, "JXL", lossless=True, exif=bytes(4) + exif.tobytes()[6:])
    assert_array_equal(planes_of(data), imagecodecs.jpegxl_decode(data))
    assert_array_equal(read(opened(data))[0].pixels, RGB)
    assert planes_of(premultiplied_jxl())[0, 0].tolist() == [199, 120, 40, 128]


def premultiplied_jxl():
    """libjxl states alpha by one bit. Here that is spelled out, with the flag at its end."""
    data = imagecodecs.jpegxl_encode(np.full((8, 8, 4), (100, 60, 20, 128), "u1"), lossless=True)
    spelled_out = data[4] & 1 | 1 << 11 | data[4] >> 2 << 12
    return data[:4] + spelled_out.to_bytes(3, "little") + data[5:]


def test_what_jpeg_xls_plugin_misreads_is_refused():
    bands = np.stack([RGB[..., 0]] * 6)
    assert "bands" in refusal(bytes(imagecodecs.jpegxl_encode(bands, planar=True)))


def test_a_heic_of_two_pictures_gives_its_main_one():
    register_optional_plugins()
    dark = Image.new("RGB", IMAGE.size)
    for main, (first, second) in enumerate([(IMAGE, dark), (dark, IMAGE)]):
        data = saved(first, "HEIF", save_all=True, append_images=[second], primary_index=main)
        picture, notice = read(data)
        assert (picture.pixels.mean() > 99, "--frame" in notice) == (True, True)


def box(kind, content):
    return struct.pack(">I", 8 + len(content)) + kind + content


VIDEO = box(b"ftyp", b"mp42" + bytes(4)) + box(b"mdat", bytes(range(256)) * 4)
DEPTH = xmp_with('xmlns:Item="i"', '<rdf:li Item:Semantic="Depth"/>')


@pytest.mark.parametrize(
    ("kind", "options", "tail", "named"),
    [
        *((kind, {}, box(b"mpvd", VIDEO), "video") for kind in ("AVIF", "HEIF")),
        *((kind, {}, VIDEO, "video") for kind in ("JPEG", "HEIF")),
        ("JPEG", {"xmp": DEPTH}, saved(IMAGE, "JPEG"), "depth map"),
        ("JPEG", {}, saved(IMAGE, "JPEG"), "second picture"),
        ("JPEG", {}, bytes(range(256)) * 4, "data after"),
        ("JPEG", {}, bytes(999), ""),
        ("ICO", {}, b"", "smaller icons"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_part_of_the_picture_is_named(kind, options, tail, named):
    register_optional_plugins()
    notice = read(saved(IMAGE, kind, **options) + tail)[1]
    assert named in notice if named else not notice


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
def test_alpha_and_metadata_are_no_further_pictures(kind):
    register_optional_plugins()
    data = saved(Image.fromarray(PLANES["RGBA"]), kind, xmp=DEPTH, thumbnails=[16])
    assert read(data)[1] == ""


def test_pnm_in_its_other_spellings():
    plain = b"P2\n# a comment\n3 1\n15\n0 5 15\n"
    assert planes_of(plain).ravel().tolist() == [0, 85, 255]
    assert planes_of(b"P4 3 1\n\xa0").ravel().tolist() == [0, 255, 0]
    assert "several pictures" in refusal(saved(IMAGE, "PPM") * 2)


def test_what_a_gifs_frame_does_not_cover_is_clear():
    data = saved(Image.new("P", (2, 1), 0), "GIF")
    assert planes_of(data[:6] + b"\3\0\1\0" + data[10:])[0, :, 3].tolist() == [255, 255, 0]


def with_wrong_checksum(png, kind):
    start = png.index(kind)
    end = start + 4 + int.from_bytes(png[start - 4 : start])
    return png[:end] + bytes([png[end] ^ 1]) + png[end + 1 :]


def test_a_wrong_checksum_costs_a_png_only_what_it_guards():
    png = with_chunks(saved(IMAGE, "PNG", icc_profile=SRGB), (b"tEXt", b"Title\0A title"))
    assert read(with_wrong_checksum(png, b"iCCP"))[0].metadata == read(png)[0].metadata
    picture, notice = read(with_wrong_checksum(png, b"tEXt"))
    assert (picture.metadata, "tEXt" in notice) == ({Part.ICC: SRGB}, True)
    assert "IDAT chunk fails its checksum" in refusal(with_wrong_checksum(png, b"IDAT"))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize("level", [0, 77, 255])
def test_a_png_that_lacks_rows_is_refused_and_a_whole_one_is_not(mode, level):
    whole, taller = (saved(Image.new(mode, (9, height), level), "PNG") for height in (5, 6))
    assert planes_of(whole).shape[:2] == (5, 9)
    assert "lacks its last rows" in refusal(taller[:33] + whole[33:])
    assert "header follows" in refusal(taller[:33] + whole[8:])


def test_a_cut_deep_png_does_not_keep_the_memory_of_its_pixels():
    png = bytes(imagecodecs.png_encode(np.ones((500, 500, 3), np.uint16)))[:-99]
    refusal(png)
    tracemalloc.start()
    for _ in range(8):
        refusal(png)
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 500 * 500 * 6


def test_a_pngs_metadata_is_bound_by_our_limits_and_not_by_pillows():
    packet = xmp_with(elements=" " * (2 << 20))
    chunk = b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(packet)
    png = with_chunks(saved(IMAGE, "PNG"), chunk)
    assert read(png)[0].metadata == {Part.XMP: packet}
    assert "--max-metadata" in refusal(png, limits=tdnet.Limits(max_metadata=1 << 20))
    texts = with_chunks(saved(IMAGE, "PNG"), *[(b"tEXt", b"a\0")] * 5)
    assert "more than 4 texts" in refusal(texts, limits=tdnet.Limits(max_metadata=1024))
    assert tdnet.info(tdnet.encode(io.BytesIO(texts))).metadata == ("text",)


@pytest.mark.parametrize("most", [64 * 64, 1 << 40])
def test_an_avif_is_bound_by_our_limit_on_pixels_and_not_by_pillows(monkeypatch, most):
    file = io.BytesIO(saved(Image.fromarray(photo(64, 64)), "AVIF"))
    expected = np.asarray(Image.open(file))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 64 * 64)
    assert_array_equal(read_picture(file, tdnet.Limits(max_pixels=most)).pixels, expected)
