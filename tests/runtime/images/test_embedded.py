"""No picture that hides in metadata shows what was cropped or blacked out."""

import base64
import io
import os
import struct

import pytest
from PIL import Image, PngImagePlugin

import tdnet
from tdnet.bitstream.container import Part, unpack
from tdnet.images.metadata.pillow_info import from_info
from tests.runtime.images.support import (
    MAKE,
    PHOTO_IFD,
    dataset,
    each_way,
    opened,
    raw_profile,
    read,
    resource,
    saved,
    with_chunks,
    xmp_with,
)
from tests.support import photo

pytestmark = pytest.mark.filterwarnings("ignore::tdnet.TDNetWarning")

IMAGE = Image.fromarray(photo(32, 48))
SMALL = {kind: saved(IMAGE.reduce(4), kind) for kind in ("JPEG", "PNG", "WEBP", "GIF", "BMP")}
BARE = IMAGE.reduce(4).tobytes()


def directory(link, *entries):
    packed = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    return struct.pack("<H", len(entries)) + packed + struct.pack("<I", link)


def exif_with(thumbnail, tags=(513, 514), link=26):
    main = directory(link, (MAKE, 2, 4, int.from_bytes(b"Own\0", "little")))
    second = directory(0, (tags[0], 4, 1, 56), (tags[1], 4, 1, len(thumbnail) // 2))
    return b"Exif\0\0II*\0\x08\0\0\0" + main + second + thumbnail


def tagged(tags):
    exif = Image.Exif()
    exif.update(tags)
    return exif.tobytes()[6:]


def shows(parts, picture):
    stored = b"".join(parts.values()).replace(b"\n", b"")
    spellings = (picture, base64.b64encode(picture), picture.hex().encode())
    return any(each.replace(b"\n", b"")[-40:-8] in stored for each in spellings)


def parts_of(data):
    return {kind: part.unpack() for kind, part in unpack(data, tdnet.Limits()).parts.items()}


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
@pytest.mark.parametrize(
    ("thumbnail", "options"),
    [(SMALL["JPEG"], {}), (SMALL["JPEG"], {"link": 0}), (BARE, {"tags": (273, 279)})],
    ids=["linked", "unlinked", "in strips"],
)
def test_exifs_thumbnail_is_never_stored(tmp_path, kind, thumbnail, options):
    data = saved(IMAGE, kind, exif=exif_with(thumbnail, **options))
    assert shows({0: data}, thumbnail)
    for source in (*each_way(data, tmp_path), opened(data).crop((0, 0, 9, 9))):
        picture, notice = read(source)
        assert (shows(picture.metadata, thumbnail), notice) == (False, "")
        assert b"Own" in picture.metadata[Part.EXIF]


def in_xmp(elements):
    packet = xmp_with('xmlns:xmp="x" xmlns:xmpGImg="g" xmlns:GImage="i" dc:format="kept"', elements)
    return b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + packet


def encoded(picture):
    return base64.encodebytes(picture).decode()


HIDING_PLACES = {
    "maker's note": lambda inner: (b"eXIf", tagged({PHOTO_IFD: {0x927C: b"Own\0" + inner}})),
    "XMP": lambda inner: in_xmp(f"<dc:relation>{encoded(inner)}</dc:relation>"),
    "text": lambda inner: (b"tEXt", b'workflow\0{"a": "%b"}' % base64.b64encode(inner)),
    "IPTC's preview": lambda inner: raw_profile("iptc", dataset(202, inner)),
    "Photoshop's": lambda inner: (b"eXIf", tagged({34377: resource(inner, 1036)})),
    "XMP's thumbnail": lambda inner: in_xmp(
        f"<xmp:Thumbnails><xmpGImg:image>{encoded(inner)}</xmpGImg:image></xmp:Thumbnails>"
    ),
    "second view": lambda inner: in_xmp(f"<GImage:Data>{encoded(inner)}</GImage:Data>"),
    "raw profile": lambda inner: raw_profile("APP2", b"odd" * 11 + inner),
}
CASES = [(place, SMALL[kind]) for place in HIDING_PLACES for kind in ("JPEG", "PNG")]
CASES += [(place, SMALL[kind]) for place in ("XMP", "text") for kind in ("WEBP", "GIF", "BMP")]
CASES += [(place, BARE) for place in list(HIDING_PLACES)[3:7]]


@pytest.mark.parametrize(("place", "inner"), CASES, ids=lambda value: f"{value!s:.12}")
def test_no_picture_of_any_kind_is_stored_from_an_image_or_written_to_a_region(codec, place, inner):
    data = with_chunks(saved(IMAGE, "PNG"), HIDING_PLACES[place](inner))
    whole = codec.encode(io.BytesIO(data))
    assert shows(parts_of(whole), inner)
    image = opened(data)
    image.paste(0, (0, 0, 20, 20))
    files = [codec.encode(image), codec.encode(image.crop((0, 0, 9, 9)))]
    files += [saved(image, "TDN", **image.info)]
    assert not any(shows(parts_of(file), inner) for file in files)
    assert not shows(from_info(codec.decode(whole, region=(0, 0, 9, 9)).info).to_parts(), inner)


@pytest.mark.parametrize("slash", ["\\/", "_"], ids=["as PHP writes JSON", "as a URL has it"])
def test_a_picture_in_another_spelling_of_base64_goes_too(slash):
    image = IMAGE.copy()
    image.info["source"] = base64.b64encode(SMALL["JPEG"]).decode().replace("/", slash)
    assert read(image)[0].metadata == {}


def test_what_lies_beside_a_picture_stays_and_a_loss_is_named():
    image = opened(with_chunks(saved(IMAGE, "PNG"), HIDING_PLACES["second view"](SMALL["JPEG"])))
    picture, notice = read(image)
    assert (b'dc:format="kept"' in picture.metadata[Part.XMP], "GImage" in notice) == (True, True)
    texts = PngImagePlugin.PngInfo()
    texts.add_text("digest", "0123456789abcdef" * 99)
    assert read(opened(saved(IMAGE, "PNG", pnginfo=texts)))[0].metadata.keys() == {Part.TEXT}


POSTSCRIPT = b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 8 8\n%%EndComments\nshowpage\n%%EOF\n"
FIELDS = {
    (3, 60): b"\1\0",
    (3, 20): b"\0\x08",
    (3, 30): b"\0\x08",
    (3, 120): b"\5",
    (8, 10): POSTSCRIPT,
}
WRAPPED = b"".join(struct.pack(">BBBH", 0x1C, *name, len(it)) + it for name, it in FIELDS.items())


@pytest.mark.parametrize("data", [POSTSCRIPT, WRAPPED], ids=["bare", "inside IPTC"])
def test_no_picture_starts_another_program(tmp_path, monkeypatch, data):
    program = tmp_path / "gs"
    program.write_text(f'#!/bin/sh\ntouch "{tmp_path}/started"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for source in (data, opened(data)):
        with pytest.raises(tdnet.TDNetError):
            read(source)
    assert not (tmp_path / "started").exists()
