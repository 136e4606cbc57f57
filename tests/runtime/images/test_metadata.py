"""Metadata from each format, through a .tdn file, and out to each format."""

import hashlib
import io
import struct
from xml.dom import minidom

import numpy as np
import pytest
from PIL import Image, ImageOps, IptcImagePlugin, PngImagePlugin

import tdnet
from tdnet.bitstream.container import Part, pack, unpack
from tdnet.bitstream.fields import Packed
from tdnet.images.sources import register_optional_plugins
from tdnet.images.write import save_picture
from tests.runtime.images.support import (
    MAKE,
    ORIENTATION,
    PHOTO_IFD,
    dataset,
    each_way,
    notices,
    opened,
    raw_profile,
    read,
    resource,
    saved,
    with_chunks,
    with_segments,
    xmp_with,
)
from tests.support import photo

IMAGE = Image.fromarray(photo(32, 48))
IPTC = dataset(116, b"Example Corp")
EXTENSION = xmp_with(elements=f"<dc:source>{'long ' * 20_000}</dc:source>")
GUID = hashlib.md5(EXTENSION).hexdigest().upper()
XMP = xmp_with(f'dc:format="photo" xmpNote:HasExtendedXMP="{GUID}"')


def full_jpeg():
    head = (
        b"http://ns.adobe.com/xmp/extension/\0" + GUID.encode() + struct.pack(">I", len(EXTENSION))
    )
    pieces = [(0xE1, head + struct.pack(">I", n) + EXTENSION[n : n + 60_000]) for n in (60_000, 0)]
    jpeg = saved(IMAGE, "JPEG", dpi=(300, 150), xmp=XMP, comment="second")
    return with_segments(
        jpeg, (0xED, b"Photoshop 3.0\0" + resource(IPTC)), (0xFE, b"first"), *pieces
    )


def written(codec, source, kind):
    """The file that `tdnet decode` would write, and its notice."""
    register_optional_plugins()
    image, file = codec.decode(codec.encode(io.BytesIO(source))), io.BytesIO()
    with notices() as messages:
        save_picture(image, file, kind)
    return file.getvalue(), "".join(messages)


def test_a_jpegs_metadata_is_in_the_decoded_image(codec, tmp_path):
    for source in each_way(full_jpeg(), tmp_path):
        data = codec.encode(source)
        assert codec.decode(data).info == {
            "dpi": (300, 150),
            "comment": b"first\nsecond",
            "photoshop": {0x0404: IPTC},
            "xmp": XMP,
            "extended_xmp": EXTENSION,
        }
    assert tdnet.info(data).metadata == ("xmp", "resolution", "comment", "iptc", "extended_xmp")
    assert tdnet.info(codec.encode(io.BytesIO(full_jpeg()), strip=True)).metadata == ()


def test_jpeg_to_jpeg_loses_nothing(codec):
    data, notice = written(codec, full_jpeg(), "JPEG")
    back = opened(data)
    assert (back.info["dpi"], back.info["comment"], notice) == ((300, 150), b"first\nsecond", "")
    assert IptcImagePlugin.getiptcinfo(back) == {(2, 116): b"Example Corp"}
    pieces = [body[75:] for _, body in back.applist if GUID.encode() in body[:75]]
    assert (back.info["xmp"], b"".join(pieces)) == (XMP, EXTENSION)


@pytest.mark.parametrize(
    ("kind", "lost"),
    [
        ("PNG", ""),
        ("TIFF", ""),
        *((kind, "IPTC and comment") for kind in ("WEBP", "AVIF", "HEIF", "JXL")),
    ],
)
def test_other_formats_keep_what_they_have_a_place_for_and_name_the_rest(codec, kind, lost):
    data, notice = written(codec, full_jpeg(), kind)
    assert lost in notice if lost else not notice
    back, parts = opened(data), read(data)[0].metadata
    dpi = back.info.get("dpi") or (back.getexif()[282], back.getexif()[283])
    assert tuple(map(float, dpi)) == pytest.approx((300, 150), abs=0.02)
    document = minidom.parseString(parts[Part.XMP])
    assert document.getElementsByTagName("dc:source")[0].firstChild.data.count("long") == 20_000
    assert b'dc:format="photo"' in parts[Part.XMP]
    assert b"HasExtendedXMP" not in parts[Part.XMP]
    assert lost or (parts[Part.IPTC] == IPTC and b"first\nsecond" in data)


def test_a_format_without_metadata_names_it_all(codec):
    data, notice = written(codec, full_jpeg(), "BMP")
    assert "XMP, IPTC and comment" in notice
    assert opened(data).info["dpi"] == pytest.approx((300, 150), abs=0.02)


def test_xmp_too_long_for_a_jpeg_segment_becomes_extended(codec):
    data, notice = written(codec, saved(IMAGE, "WEBP", xmp=EXTENSION), "JPEG")
    assert GUID.encode() in opened(data).info["xmp"]
    assert (read(data)[0].metadata[Part.EXTENDED_XMP], notice) == (EXTENSION, "")


def test_png_text_of_every_kind_comes_back(codec):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Copyright", "© Example")
    chunks.add_text("parameters", "many words " * 50, zip=True)
    chunks.add_itxt("Title", "Hello", "en", "Title")
    chunks.add_itxt("Title", "こんにちは", "ja", "題")
    chunks.add_text("dpi", "a word that Pillow uses")
    data, notice = written(codec, saved(IMAGE, "PNG", pnginfo=chunks), "PNG")
    text = opened(data).text
    assert (text["Copyright"], text["parameters"]) == ("© Example", "many words " * 50)
    assert (text["dpi"], notice) == ("a word that Pillow uses", "")
    assert (text["Title"], text["Title"].lang, text["Title"].tkey) == ("こんにちは", "ja", "題")
    assert b"Title\0\0\0en\0Title\0Hello" in data
    assert "text" in written(codec, data, "JPEG")[1]


def test_hex_coded_metadata_in_png_text_is_unwrapped():
    exif = Image.Exif()
    exif[MAKE] = "Maker"
    chunks = [
        raw_profile(*pair)
        for pair in (("exif", exif.tobytes()), ("xmp", xmp_with()), ("iptc", resource(IPTC)))
    ]
    parts = read(with_chunks(saved(IMAGE, "PNG"), *chunks))[0].metadata
    assert parts == {Part.EXIF: exif.tobytes()[6:], Part.XMP: xmp_with(), Part.IPTC: IPTC}


def test_the_shape_of_pixels_is_kept(codec):
    source = with_chunks(saved(IMAGE, "PNG"), (b"pHYs", struct.pack(">IIB", 1, 4, 0)))
    assert opened(written(codec, source, "PNG")[0]).info["aspect"] == (1, 4)
    jpeg = written(codec, source, "JPEG")[0]
    assert (opened(jpeg).info["jfif_unit"], opened(jpeg).info["jfif_density"]) == (0, (1, 4))
    assert opened(written(codec, jpeg, "PNG")[0]).info["aspect"] == (1, 4)


def test_an_absurd_resolution_does_not_stop_the_picture(codec):
    assert "resolution" in written(codec, saved(IMAGE, "TIFF", dpi=(4e9, 4e9)), "PNG")[1]


def test_no_resolution_is_made_up():
    exif = Image.Exif()
    exif[MAKE] = "Maker"
    assert read(saved(IMAGE, "JPEG", exif=exif))[0].metadata.keys() == {Part.EXIF}
    assert read(saved(IMAGE, "TIFF"))[0].metadata == read(saved(IMAGE, "JPEG"))[0].metadata == {}
    exif.update({282: 100, 283: 200, 296: 3})
    stored = read(saved(IMAGE, "JPEG", exif=exif))[0].metadata[Part.RESOLUTION]
    assert struct.unpack("<dd?", stored) == (254, 508, True)


def test_what_has_no_place_is_named_unless_it_was_to_be_stripped():
    jpeg = with_segments(saved(IMAGE, "JPEG"), (0xEB, b"JP\0\1claim"), (0xE5, b"a camera's own"))
    assert "content credentials and APP5 segment" in read(jpeg)[1]
    assert not read(jpeg, strip=True)[1]
    assert "extended XMP" in read(opened(full_jpeg()).copy())[1]


def test_exif_does_not_lay_out_a_tiffs_pixels(codec):
    exif = Image.Exif()
    exif.update({256: 4000, 257: 3000, 259: 6, 262: 6, 277: 1, MAKE: "Maker"})
    back = opened(written(codec, saved(IMAGE, "PNG", exif=exif), "TIFF")[0])
    assert back.getexif()[MAKE] == "Maker"
    assert np.abs(np.asarray(back, int) - IMAGE).mean() < 5


def test_regions_and_previews_state_their_own_size(codec):
    exif = Image.Exif()
    exif.update({PHOTO_IFD: {0xA002: 48, 0xA003: 32}, 282: 240, 283: 240, 296: 2})
    data = codec.encode(io.BytesIO(saved(IMAGE, "JPEG", exif=exif)))
    for image, dpi in ((codec.decode(data, region=(1, 2, 11, 22)), 240), (codec.preview(data), 30)):
        assert tuple(image.getexif().get_ifd(PHOTO_IFD).values()) == image.size
        assert (*image.info["dpi"], image.getexif()[282]) == (dpi, dpi, dpi)


def test_new_parts_count_against_the_limit_and_are_checked(codec):
    image = IMAGE.copy()
    image.info["Description"] = "x" * 500
    tight = tdnet.Limits(max_metadata=400)
    with (
        tdnet.Codec(threads=1, limits=tight) as strict,
        pytest.raises(tdnet.TDNetError, match="max-metadata"),
    ):
        strict.encode(image)
    data = codec.encode(image)
    with pytest.raises(tdnet.TDNetError, match="max-metadata"):
        tdnet.info(data, limits=tight)
    container = unpack(data, tdnet.Limits())
    assert container.parts[Part.TEXT].unpack() == b"Description\0" + b"x" * 500 + b"\0\0\0"
    for kind, content in (
        (Part.TEXT, b"a\0b"),
        (Part.RESOLUTION, struct.pack("<dd?", np.nan, 1, 1)),
    ):
        with pytest.raises(tdnet.TDNetError, match="damaged"):
            codec.decode(pack(container._replace(parts={kind: Packed.of(content)})))


@pytest.mark.parametrize("credit", ["© Étude 写真".encode(), "© Étude".encode("latin-1")])
def test_a_text_in_exif_keeps_its_bytes(codec, credit):
    exif = Image.Exif()
    exif.update({33432: credit, ORIENTATION: 6, PHOTO_IFD: {0xA434: "?" * len(credit)}})
    block = exif.tobytes().replace(b"?" * len(credit), credit)  # Pillow cannot write it there
    jpeg = saved(IMAGE, "JPEG", exif=block)
    edited = opened(jpeg)
    edited.getexif()[MAKE] = "Łódź ©"
    avif = saved(IMAGE, "AVIF", exif=block.replace(credit, b"x" * len(credit)))
    sources = [written(codec, jpeg, "TIFF")[0], edited, ImageOps.exif_transpose(opened(jpeg))]
    sources += [
        saved(edited, "TDN", exif=edited.getexif()),
        avif.replace(b"x" * len(credit), credit),
    ]
    for source in sources:
        stored = read(source)[0].metadata[Part.EXIF]
        assert stored.count(credit + b"\0") == 2
    assert "Łódź ©".encode() in read(edited)[0].metadata[Part.EXIF]


def test_the_count_of_texts_is_bound_in_a_tdn_file_too(codec):
    container = unpack(codec.encode(IMAGE), tdnet.Limits())
    texts = {Part.TEXT: Packed.of(b"\0" * 4 * 65_537)}
    with pytest.raises(tdnet.TDNetError, match=r"more than 65,536 texts.*--max-metadata"):
        codec.decode(pack(container._replace(parts=texts)))


def test_xmp_may_bind_any_number_of_prefixes():
    """A cost of prefixes times bytes would make this test hang."""
    bindings = " ".join(f'xmlns:p{n}="http://ns.adobe.com/tiff/1.0/"' for n in range(20_000))
    packet = xmp_with(f'{bindings} p19999:Orientation="6"', " " * 500_000)
    assert read(saved(IMAGE, "WEBP", xmp=packet))[0].pixels.shape == (48, 32, 3)


@pytest.mark.filterwarnings("error")
def test_encoding_leaves_the_callers_exif_as_it_was(codec):
    exif = Image.Exif()
    exif[PHOTO_IFD] = {0xA434: "A lens with a long name"}
    image = opened(saved(IMAGE, "JPEG", exif=exif))
    assert codec.encode(image) == codec.encode(image)
    assert image.getexif().get_ifd(PHOTO_IFD) == exif[PHOTO_IFD]


def test_a_tiff_whose_file_is_gone_keeps_each_tag_or_names_it():
    with io.BytesIO(saved(IMAGE, "TIFF", software="A long program name")) as file:
        (image := Image.open(file)).load()
    picture, notice = read(image)
    is_kept = b"A long program name" in picture.metadata.get(Part.EXIF, b"")
    assert is_kept != ("Software" in notice)
