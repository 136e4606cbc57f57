import io
import struct

import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

import tdnet
from tdnet.bitstream.container import Part
from tdnet.images.sources import register_optional_plugins
from tests.runtime.images.support import (
    ORIENTATION,
    PHOTO_IFD,
    each_way,
    notices,
    opened,
    raw_profile,
    read,
    saved,
    with_chunks,
    xmp_with,
)
from tests.support import photo

IMAGE = Image.fromarray(photo(32, 48))
UPRIGHT = IMAGE.transpose(Image.Transpose.ROTATE_270)
PNG = saved(IMAGE, "PNG")


def exif_of(order, kind, count, value):
    head = (b"II" if order == "<" else b"MM") + struct.pack(order + "HI", 42, 8)
    field = value.ljust(4, b"\0") if len(value) <= 4 else struct.pack(order + "I", 26)
    entry = struct.pack(order + "HHHI", 1, ORIENTATION, kind, count) + field
    return head + entry + bytes(4) + (value if len(value) > 4 else b"")


def sideways(with_size=False):
    exif = Image.Exif()
    exif[ORIENTATION] = 6
    if with_size:
        exif[PHOTO_IFD] = {0xA002: 48, 0xA003: 32}
    return exif


def xmp_chunk(packet):
    return b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + packet


@pytest.mark.parametrize(
    "chunk",
    [
        (b"eXIf", exif_of(">", 4, 1, b"\0\0\0\6")),
        (b"eXIf", exif_of("<", 1, 1, b"\6")),
        (b"eXIf", exif_of(">", 8, 1, b"\0\6")),
        (b"eXIf", exif_of("<", 3, 2, b"\6\0\0\0")),
        (b"eXIf", exif_of("<", 2, 2, b"6\0")),
        (b"eXIf", exif_of(">", 5, 1, struct.pack(">II", 12, 2))),
        (b"eXIf", exif_of("<", 11, 1, struct.pack("<f", 6))),
        (b"eXIf", b"Exif\0\0" + exif_of("<", 3, 1, b"\6\0")),
        raw_profile("exif", b"Exif\0\0" + exif_of("<", 3, 1, b"\6\0")),
        raw_profile("APP1", b"Exif\0\0" + exif_of("<", 3, 1, b"\6\0")),
        raw_profile("xmp", xmp_with('tiff:Orientation="6"')),
        xmp_chunk(xmp_with("tiff:Orientation = '6'")),
        xmp_chunk(xmp_with(elements="<tiff:Orientation>\n  6\n</tiff:Orientation>")),
        xmp_chunk(xmp_with('xmlns:t="http://ns.adobe.com/tiff/1.0/" t:Orientation="6"')),
        xmp_chunk(
            xmp_with(elements='<Orientation xmlns="http://ns.adobe.com/tiff/1.0/">6</Orientation>')
        ),
        xmp_chunk(xmp_with('tiff:Orientation="6"').decode().encode("utf-16")),
        (b"tEXt", b"XML:com.adobe.xmp\0" + xmp_with('tiff:Orientation="6"')),
    ],
    ids=lambda chunk: chunk[0].decode(),
)
def test_an_orientation_is_applied_once_however_it_is_spelled(codec, tmp_path, chunk):
    for source in each_way(with_chunks(PNG, chunk), tmp_path):
        picture, _ = read(source)
        assert_array_equal(picture.pixels, UPRIGHT)
    decoded = codec.decode(codec.encode(picture))
    assert ImageOps.exif_transpose(decoded).size == UPRIGHT.size
    assert read(decoded)[0].pixels.shape == picture.pixels.shape


def test_exif_wins_over_xmp_and_other_namespaces_do_not_count():
    both = [(b"eXIf", exif_of("<", 3, 1, b"\1\0")), xmp_chunk(xmp_with('tiff:Orientation="6"'))]
    picture, _ = read(with_chunks(PNG, *both))
    assert_array_equal(picture.pixels, IMAGE)
    assert b'Orientation="1"' in picture.metadata[Part.XMP]
    assert_array_equal(
        read(with_chunks(PNG, xmp_chunk(xmp_with('dc:Orientation="6"'))))[0].pixels, IMAGE
    )


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "AVIF", "HEIF", "TIFF"])
def test_sizes_follow_the_turn(codec, tmp_path, kind):
    register_optional_plugins()
    exif = sideways(with_size=True)
    exif.update({282: 100, 283: 200, 296: 2})
    packet = xmp_with("tiff:Orientation='6' exif:PixelXDimension='48' exif:PixelYDimension='32'")
    if kind == "TIFF":
        exif[700] = packet
    data = saved(IMAGE, kind, exif=exif.tobytes(), xmp=packet)
    for source in each_way(
        with_chunks(data, xmp_chunk(packet)) if kind == "PNG" else data, tmp_path
    ):
        decoded = codec.decode(codec.encode(source))
        tags = decoded.getexif()
        assert (
            decoded.size
            == (tags.get_ifd(PHOTO_IFD)[0xA002], tags.get_ifd(PHOTO_IFD)[0xA003])
            == (32, 48)
        )
        assert (tags.get(ORIENTATION, 1), tags[282], tags[283]) == (1, 200, 100)
        assert b"PixelXDimension='32' exif:PixelYDimension='48'" in decoded.info["xmp"]


def test_a_turn_drops_the_sideways_thumbnail_and_moves_nothing():
    thumbnail, note = saved(IMAGE.resize((6, 4)), "JPEG"), b"a maker's note"
    exif = b"II*\0\x08\0\0\0" + struct.pack(
        "<HHHIIHHIII", 2, ORIENTATION, 3, 1, 6, PHOTO_IFD, 4, 1, 38, 70
    )
    exif += struct.pack("<HHHIII", 1, 0x927C, 7, len(note), 56, 0) + note
    exif += struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 100, 514, 4, 1, len(thumbnail), 0) + thumbnail
    kept = read(with_chunks(PNG, (b"eXIf", exif)))[0].metadata[Part.EXIF]
    assert (kept.index(note), b"\xff\xd8" in kept) == (56, False)


def by_save(image, **options):
    with notices() as messages:
        return opened(saved(image, "TDN", quality=95, **options)), "".join(messages)


def looks_like(image, wanted):
    return (
        image.size == wanted.size
        and abs(image.getpixel((4, 4))[0] - wanted.getpixel((4, 4))[0]) < 12
    )


@pytest.mark.parametrize("with_size", [False, True])
def test_a_picture_turned_by_hand_is_not_turned_again(with_size):
    image = opened(saved(IMAGE, "PNG", exif=sideways(with_size)))
    back, notice = by_save(image.transpose(Image.Transpose.ROTATE_270))
    assert looks_like(ImageOps.exif_transpose(back), UPRIGHT)
    assert ("was not applied" in notice) != with_size
    for same in (image, ImageOps.exif_transpose(image)):
        back, notice = by_save(same)
        assert (looks_like(back, UPRIGHT), notice) == (True, "")


def test_a_copy_is_turned_if_its_shape_shows_that_it_was_not():
    image = opened(saved(IMAGE, "PNG", exif=sideways(with_size=True)))
    assert by_save(image.resize((24, 16)))[0].size == (16, 24)
    assert tdnet.info(tdnet.encode(image.transpose(Image.Transpose.ROTATE_270))).width == 32


def test_encode_trusts_a_copys_tag_and_says_so():
    picture, notice = read(opened(saved(IMAGE, "PNG", exif=sideways())).copy())
    assert_array_equal(picture.pixels, UPRIGHT)
    assert "was applied" in notice


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize(
    "change", [lambda tags: tags.pop(ORIENTATION), lambda tags: tags.update({ORIENTATION: 1})]
)
def test_an_orientation_that_the_caller_cleared_is_not_applied(kind, change):
    image = Image.open(io.BytesIO(saved(IMAGE, kind, exif=sideways())))
    change(image.getexif())
    assert_array_equal(read(image)[0].pixels, IMAGE)


def test_exif_given_to_save_decides():
    assert looks_like(by_save(IMAGE, exif=sideways())[0], UPRIGHT)
    assert looks_like(by_save(opened(saved(IMAGE, "PNG", exif=sideways())), exif=b"")[0], IMAGE)
