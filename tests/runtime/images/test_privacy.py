"""A location that is to go is gone from every byte of the unpacked parts."""

import base64
import hashlib
import io
import struct
from xml.dom import minidom

import pytest
from PIL import Image, PngImagePlugin

import tdnet
from tdnet.bitstream.container import Part, unpack
from tdnet.images.sources import register_optional_plugins
from tests.runtime.images.support import (
    GPS_IFD,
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
    with_segments,
    xmp_with,
)
from tests.support import photo

pytestmark = pytest.mark.filterwarnings("ignore::tdnet.TDNetWarning")

IMAGE = Image.fromarray(photo(16, 24))
SECRET = "Secretville"
LATITUDE = 7654321
XMP = xmp_with(
    f'dc:format="kept" exif:GPSLatitude="{LATITUDE}N"'
    f" xmlns:dji='d' dji:GpsLongtitude='{LATITUDE}'",
    f"<exif:GPSLongitude>{LATITUDE}E</exif:GPSLongitude><dc:source>kept too</dc:source>"
    f'<p:LocationShown xmlns:p="p"><rdf:Bag><rdf:li p:Name="{SECRET}"/></rdf:Bag>'
    "</p:LocationShown>",
)
IPTC = dataset(90, SECRET.encode()) + dataset(116, b"Example Corp")


def located(maker="Maker"):
    exif = Image.Exif()
    exif.update({MAKE: maker, PHOTO_IFD: {0x927C: b"a maker's note"}})
    exif[GPS_IFD] = {1: "N", 2: (float(LATITUDE), 2.0, 3.0), 18: SECRET}
    return exif.tobytes()


def unpacked(data):
    return {kind: part.unpack() for kind, part in unpack(data, tdnet.Limits()).parts.items()}


def leaks(parts):
    stored = b"".join(parts.values())
    marks = [
        SECRET.encode(),
        b"%d" % LATITUDE,
        struct.pack(">I", LATITUDE),
        struct.pack("<I", LATITUDE),
    ]
    return any(
        mark in stored or mark.hex().encode() in stored.replace(b"\n", b"") for mark in marks
    )


def with_location(kind):
    register_optional_plugins()
    if kind == "TIFF":
        tags = Image.Exif()
        tags.load(located())
        tags.update({700: XMP, 33723: IPTC, 34737: SECRET})
        return saved(IMAGE, kind, exif=tags)
    data = saved(IMAGE, kind, exif=located(), xmp=XMP)
    if kind == "PNG":
        stale = [raw_profile("exif", located()), (b"tEXt", b"exif:GPSLatitude\0%d/1" % LATITUDE)]
        return with_chunks(
            data, (b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + XMP), raw_profile("iptc", IPTC), *stale
        )
    if kind == "JPEG":
        comment = b"taken at lat=%d" % LATITUDE
        return with_segments(data, (0xED, b"Photoshop 3.0\0" + resource(IPTC)), (0xFE, comment))
    return data


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF", "JXL"])
def test_strip_gps_takes_the_location_and_nothing_else(tmp_path, kind):
    assert leaks(read(with_location(kind))[0].metadata)
    for source in each_way(with_location(kind), tmp_path):
        parts = read(source, strip_gps=True)[0].metadata
        assert not leaks(parts)
        exif = Image.Exif()
        exif.load(parts[Part.EXIF])
        assert (exif[MAKE], GPS_IFD in exif) == ("Maker", False)
        assert exif.get_ifd(PHOTO_IFD)[0x927C] == b"a maker's note"
        description = minidom.parseString(parts[Part.XMP]).documentElement.firstChild.firstChild
        assert description.getAttribute("dc:format") == "kept"
        assert [node.toxml() for node in description.childNodes] == [
            "<dc:source>kept too</dc:source>"
        ]
        if kind in ("JPEG", "PNG", "TIFF"):
            assert parts[Part.IPTC] == dataset(116, b"Example Corp")


def test_every_way_in_has_the_option(cli, codec, tmp_path):
    (tmp_path / "a.jpg").write_bytes(with_location("JPEG"))
    assert cli("tdnet", "encode", "a.jpg", "--strip-gps").code == 0
    tdnet.encode_files("a.jpg", "b.tdn", strip_gps=True, threads=1)
    files = [(tmp_path / name).read_bytes() for name in ("a.tdn", "b.tdn")]
    files += [
        tdnet.encode("a.jpg", strip_gps=True),
        *codec.encode_many([Image.open("a.jpg")], strip_gps=True),
    ]
    files += [saved(IMAGE, "TDN", exif=located(), xmp=XMP, strip_gps=True)]
    assert [(leaks(unpacked(data)), Part.EXIF in unpacked(data)) for data in files] == [
        (False, True)
    ] * 5


def test_extended_xmp_is_cleaned_and_still_named_by_its_digest():
    inner = base64.b64encode(saved(IMAGE, "JPEG", exif=located())).decode()
    extension = xmp_with(f'exif:GPSLatitude="{LATITUDE}" dc:format="kept" dc:Data="{inner}"')
    guid = hashlib.md5(extension).hexdigest().upper()
    segment = (
        b"http://ns.adobe.com/xmp/extension/\0"
        + guid.encode()
        + struct.pack(">II", len(extension), 0)
    )
    jpeg = saved(IMAGE, "JPEG", xmp=xmp_with(f'xmpNote:HasExtendedXMP="{guid}"'))
    parts = read(with_segments(jpeg, (0xE1, segment + extension)), strip_gps=True)[0].metadata
    assert parts[Part.EXTENDED_XMP] == xmp_with('dc:format="kept" dc:Data=""').replace(
        b'"  dc', b'" dc'
    )
    assert hashlib.md5(parts[Part.EXTENDED_XMP]).hexdigest().upper().encode() in parts[Part.XMP]


@pytest.mark.parametrize(
    ("chunk", "named"),
    [
        ((b"eXIf", b"nonsense " + SECRET.encode()), "EXIF"),
        ((b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0<a><exif:GPSLatitude>%d" % LATITUDE), "XMP"),
        (raw_profile("iptc", b"?" + IPTC), "IPTC"),
        (raw_profile("APP5", SECRET.encode()), "APP5"),
        ((b"eXIf", located("NIKON CORPORATION")), "maker's note"),
        (
            (b"eXIf", located("Maker").replace(b"\x88\x25", b"\x88\x26")),
            "",
        ),  # nothing leads to it now
    ],
)
def test_what_cannot_be_searched_goes_whole(chunk, named):
    picture, notice = read(with_chunks(saved(IMAGE, "PNG"), chunk), strip_gps=True)
    assert not leaks(picture.metadata)
    assert named in notice


REMOVALS = {
    "pop": lambda image: image.getexif().pop(GPS_IFD),
    "del": lambda image: image.getexif().__delitem__(GPS_IFD),
    "empty directory": lambda image: image.getexif().get_ifd(GPS_IFD).clear(),
    "empty exif": lambda image: image.getexif().clear(),
    "empty info": lambda image: image.info.clear(),
}


@pytest.mark.parametrize("removal", REMOVALS)
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF", "JXL"])
def test_a_location_that_the_caller_removed_stays_removed(kind, removal):
    image = opened(with_location(kind))
    REMOVALS[removal](image)
    assert not leaks(read(image)[0].metadata)
    assert not leaks(unpacked(saved(image, "TDN")))


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_removed_exif_does_not_come_back_from_a_cache_or_a_second_copy(kind):
    image = opened(with_location(kind))
    assert leaks(unpacked(saved(image, "TDN")))
    assert not leaks(unpacked(saved(image, "TDN", exif=b"")))
    del image.info["exif"]
    parts = unpacked(saved(image, "TDN"))
    assert (leaks(parts), Part.EXIF in parts) == (False, False)


def test_a_copy_does_not_bring_back_a_deleted_location():
    image = opened(with_location("JPEG"))
    del image.getexif()[GPS_IFD]
    with pytest.warns(tdnet.TDNetWarning, match="its location was left out"):
        back = saved(image.resize((8, 8)), "TDN")
    assert (leaks(unpacked(back)), opened(back).getexif()[MAKE]) == (False, "Maker")
    copy = opened(with_location("JPEG")).copy()
    assert GPS_IFD in opened(saved(copy, "TDN", exif=copy.getexif())).getexif()


def test_free_text_goes_only_if_it_holds_coordinates():
    image = IMAGE.copy()
    image.info.update(graph='{"pos": [12.34567, 45.67891]}', a="at 48.8584, 2.2945", b="48°51'N")
    picture, notice = read(image, strip_gps=True)
    assert picture.metadata[Part.TEXT].split(b"\0")[::4] == [b"graph", b""]
    assert "text 'a' holds coordinates" in notice


def test_other_edits_win_too():
    image = opened(saved(IMAGE, "JPEG", exif=located(), dpi=(300, 300), comment="old"))
    image.getexif().get_ifd(GPS_IFD), image.getexif().get_ifd(0xA005)  # looking is no edit
    assert read(image)[0].metadata[Part.EXIF] == located()[6:]
    image.getexif()[MAKE] = "Other"
    image.info["comment"] = b"new"
    del image.info["dpi"]
    back = opened(saved(image, "TDN"))
    assert (back.getexif()[MAKE], back.info["comment"], "dpi" in back.info) == (
        "Other",
        b"new",
        False,
    )


@pytest.mark.parametrize("key", ["xmp", "XML:com.adobe.xmp"])
def test_a_pngs_xmp_and_text_can_be_removed(key):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_itxt("XML:com.adobe.xmp", XMP)
    chunks.add_text("Author", "one")
    chunks.add_text("Author", "another")
    image = Image.open(io.BytesIO(saved(IMAGE, "PNG", pnginfo=chunks)))
    del image.info[key], image.info["Author"]
    assert read(image)[0].metadata == {}
