"""A location that is to go is gone from every byte of the unpacked parts."""

import base64
import hashlib
import io
import struct
from xml.dom import minidom

import pytest
from PIL import Image, PngImagePlugin

import tdnet
from tdnet.bitstream.container import METADATA_PARTS, Part, unpack
from tdnet.images.sources import register_optional_plugins
from tests.runtime.images.support import (
    GPS_IFD,
    MAKE,
    PHOTO_IFD,
    SRGB,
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
    exif.update({MAKE: maker, PHOTO_IFD: {0x8827: 400, 0x927C: b"a maker's note"}})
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
def test_strip_gps_takes_the_location_and_keeps_the_camera_and_the_credit(tmp_path, kind):
    assert leaks(read(with_location(kind))[0].metadata)
    for source in each_way(with_location(kind), tmp_path):
        parts = read(source, strip_gps=True)[0].metadata
        assert not leaks(parts)
        exif = Image.Exif()
        exif.load(parts[Part.EXIF])
        assert (exif[MAKE], GPS_IFD in exif) == ("Maker", False)
        assert exif.get_ifd(PHOTO_IFD) == {0x8827: 400}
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
    description = minidom.parseString(
        parts[Part.EXTENDED_XMP]
    ).documentElement.firstChild.firstChild
    assert [name for name in dict(description.attributes) if "xmlns" not in name] == [
        "rdf:about",
        "dc:format",
    ]
    assert hashlib.md5(parts[Part.EXTENDED_XMP]).hexdigest().upper().encode() in parts[Part.XMP]


@pytest.mark.parametrize(
    ("chunk", "named"),
    [
        ((b"eXIf", b"nonsense " + SECRET.encode()), "EXIF"),
        ((b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0<a><exif:GPSLatitude>%d" % LATITUDE), "XMP"),
        (raw_profile("iptc", b"?" + IPTC), "IPTC"),
        (raw_profile("APP5", SECRET.encode()), "APP5"),
        ((b"eXIf", located("NIKON CORPORATION")), "MakerNote"),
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
    if kind == "TIFF":  # Pillow cannot load one whose `info` has lost the XMP
        (image := opened(with_location(kind))).load()
        REMOVALS[removal](image)
    assert not leaks(unpacked(saved(image, "TDN")))


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_removed_exif_does_not_come_back_from_a_cache_or_a_second_copy(kind):
    image = opened(with_location(kind))
    assert leaks(read(image)[0].metadata)
    del image.info["exif"]
    parts = read(image)[0].metadata
    assert (leaks(parts), Part.EXIF in parts) == (False, False)


KINDS = ["JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF", "JXL"]


@pytest.mark.parametrize("kind", KINDS)
def test_save_keeps_only_the_metadata_that_is_passed(kind):
    image = opened(with_location(kind))
    assert unpacked(saved(image, "TDN")).keys() & set(METADATA_PARTS) <= {Part.ICC}
    back = opened(saved(image, "TDN", exif=located()))
    assert (GPS_IFD in back.getexif(), "xmp" in back.info) == (True, False)


def test_save_keeps_what_decides_how_the_picture_looks():
    image = opened(saved(IMAGE, "PNG", icc_profile=SRGB, dpi=(254, 127), exif=located()))
    assert opened(saved(image, "TDN")).info == {"icc_profile": SRGB, "aspect": (254, 127)}
    exif = Image.Exif()
    exif[PHOTO_IFD] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}  # a camera's mark for Adobe RGB
    back = opened(saved(opened(saved(IMAGE, "JPEG", exif=exif)), "TDN"))
    assert (list(back.info), b"acsp" in back.info["icc_profile"]) == (["icc_profile"], True)


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("by_path", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_encode_leaves_the_location_out_of_a_thumbnail_or_a_copy(
    tmp_path, kind, by_path, is_loaded
):
    (tmp_path / "a").write_bytes(with_location(kind))
    image = Image.open(tmp_path / "a") if by_path else opened(with_location(kind))
    if is_loaded:
        assert leaks(read(image)[0].metadata)
        image.load()
        assert leaks(read(image)[0].metadata)
        assert not leaks(read(image.copy())[0].metadata)
    image.thumbnail((12, 12))
    picture, notice = read(image)
    assert (leaks(picture.metadata), "location was left out" in notice) == (False, True)


def test_a_drafted_jpeg_is_a_resized_one():
    image = opened(with_location("JPEG"))
    image.draft("RGB", (6, 4))
    assert not leaks(read(image)[0].metadata)


def test_a_copy_loses_a_location_that_is_not_in_exif_and_else_keeps_its_caption():
    image = IMAGE.copy()
    image.info.update(Title="A bridge", graph='{"pos": [12.34567, 45.67891]}')
    assert read(image)[0].metadata[Part.TEXT].split(b"\0")[::4] == [b"Title", b"graph", b""]
    for info in (
        {"xmp": XMP},
        {"photoshop": {0x404: IPTC}},
        {"comment": b"1.%d 2.2945" % LATITUDE},
    ):
        image.info = info
        assert not leaks(read(image)[0].metadata)


PLACES = [
    "48.8584N 2.2945E",
    "48°51\u203230\u2033N",
    "+48.8584+002.2945/",
    "48,8584 2,2945",
    "31U 448252 5411955",
    "https://maps.example/?q=48.8584%2C2.2945",
]


@pytest.mark.parametrize("place", [*PLACES, "8FW4V75V+8Q", "by the old mill at Giverny"])
def test_strip_gps_keeps_no_free_text(place):
    exif, text = Image.Exif(), place.encode()
    exif.update(
        {270: text, 0x9C9B: place.encode("utf-16-le"), 0xC0DE: text, 33432: "(c) 2021 A. B."}
    )
    exif[PHOTO_IFD] = {0x9286: bytes(8) + text, 0x927C: text, 0xA436: text}
    credit = place if place in PLACES else "CC BY 4.0"
    exif[315] = credit.encode()
    packet = xmp_with(
        f'xmlns:own="o" own:note="{place}"',
        f"<!-- {place} --><dc:title><![CDATA[{place}]]></dc:title>{place}"
        f"<dc:creator><rdf:Seq><rdf:li>{credit}</rdf:li></rdf:Seq></dc:creator>",
    )
    chunks = [(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + packet), (b"iTXt", b"A\0\0\0\0\0" + text)]
    chunks += [raw_profile("iptc", dataset(120, text) + dataset(25, text) + dataset(80, b"A. B."))]
    picture, notice = read(with_chunks(saved(IMAGE, "PNG", exif=exif), *chunks), strip_gps=True)
    stored = b"".join(picture.metadata.values()).replace(b"\0", b"")
    assert (text[:5] in stored, b"(c) 2021 A. B." in stored) == (False, True)
    assert (stored.count(b"CC BY 4.0"), "ImageDescription" in notice) == (
        2 * (credit != place),
        True,
    )


def test_other_edits_win_too():
    image = opened(saved(IMAGE, "JPEG", exif=located(), dpi=(300, 300), comment="old"))
    image.getexif().get_ifd(GPS_IFD), image.getexif().get_ifd(0xA005)  # looking is no edit
    assert read(image)[0].metadata[Part.EXIF] == located()[6:]
    image.getexif()[MAKE] = "Other"
    image.info["comment"] = b"new"
    del image.info["dpi"]
    back = opened(tdnet.encode(image))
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
