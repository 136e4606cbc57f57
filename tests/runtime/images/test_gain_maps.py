"""A gain map comes back from a .tdn file so that libultrahdr renders the same HDR picture."""

import io
import struct
from fractions import Fraction

import imagecodecs
import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.bitstream.container import Part, pack, unpack
from tdnet.bitstream.fields import Packed
from tdnet.images.reading.formats.boxes import boxes, child
from tdnet.images.sources import register_optional_plugins
from tests import reference_decoder
from tests.runtime.images.support import (
    ORIENTATION,
    PHOTO_IFD,
    notices,
    opened,
    read,
    saved,
    srgb_light,
    with_segments,
    xmp_with,
)
from tests.support import levels_apart, outside_data, photo

HEIGHT, WIDTH = 64, 96
BASE = Image.fromarray(photo(HEIGHT, WIDTH) // 2 + 64)
LEVELS = np.rint(np.add.outer(np.linspace(0, 85, 32), np.linspace(0, 170, 48))).astype(np.uint8)
SHARES = np.asarray(Image.fromarray(LEVELS).resize(BASE.size))[..., None] / 255
HDRGM = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'
APPLE_ROLE = b"urn:com:apple:photo:2020:aux:hdrgainmap"


def with_map(packet, levels=LEVELS, **options):
    first = saved(BASE, "JPEG", quality=98, **options)
    return first + saved(Image.fromarray(levels), "JPEG", quality=98, xmp=packet)


def ultra_hdr(**options):
    """The gain runs from 0 to 2 stops."""
    stated = 'hdrgm:GainMapMax="2" hdrgm:HDRCapacityMax="2" hdrgm:OffsetSDR="0" hdrgm:OffsetHDR="0"'
    return with_map(xmp_with(f"{HDRGM} {stated}"), **options)


def rendered(jpeg):
    return imagecodecs.ultrahdr_decode(jpeg)[..., :3].astype(float)


def stops_apart(light, wanted):
    return np.abs(np.log2((light + 1 / 64) / (wanted + 1 / 64))).mean()


@pytest.fixture
def trip(cli, tmp_path):
    def through(source, *options, suffix=".jpg", **encoding):
        data = tdnet.encode(io.BytesIO(source), **(encoding or {"quality": 95}))
        (tmp_path / "a.tdn").write_bytes(data)
        done = cli("tdnet", "decode", "a.tdn", "-o", f"b{suffix}", "--force", *options)
        assert done.code == 0
        through.err = done.err
        return (tmp_path / f"b{suffix}").read_bytes()

    return through


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target", [{"quality": 90}, {"lossless": True}, {"psnr": 40}, {"bpp": 3}])
def test_ultra_hdr_comes_back(trip, target):
    wanted = srgb_light(BASE) * 2 ** (2 * SHARES)
    assert stops_apart(rendered(trip(ultra_hdr(), **target)), wanted) < 0.06
    assert stops_apart(srgb_light(BASE), wanted) > 0.5


def test_a_decoder_written_from_the_manual_finds_the_map(codec):
    data = codec.encode(io.BytesIO(ultra_hdr()), quality=95)
    levels, parameters, profile = reference_decoder.decode_gain_map(
        data, codec.models.default.folder
    )
    assert levels_apart(levels[..., 0], LEVELS) <= 3
    assert (parameters[0], parameters[1].tolist(), profile) == ([0, 2], [[0, 2, 1, 0, 0]], None)


def test_what_libultrahdr_wrote_comes_back(trip):
    light = np.dstack([srgb_light(BASE) * 2 ** (2 * SHARES), np.ones((HEIGHT, WIDTH))])
    source = bytes(imagecodecs.ultrahdr_encode(light.astype(np.float16)))
    assert stops_apart(rendered(trip(source)), rendered(source)) < 0.08


def test_adobes_map_has_three_channels_with_their_own_parameters(trip):
    most = "".join(f"<rdf:li>{stops}</rdf:li>" for stops in (1, 2, 3))
    packet = xmp_with(
        f'{HDRGM} hdrgm:Gamma="2" hdrgm:GainMapMin="-0.5" hdrgm:HDRCapacityMax="3"',
        f"<hdrgm:GainMapMax><rdf:Seq>{most}</rdf:Seq></hdrgm:GainMapMax>",
    )
    back = trip(with_map(packet, np.dstack([LEVELS // 2 + 99] * 3)))
    stops = -0.5 + np.add((1, 2, 3), 0.5) * np.sqrt(SHARES / 2 + 99 / 255)
    assert stops_apart(rendered(back), (srgb_light(BASE) + 1 / 64) * 2**stops - 1 / 64) < 0.06
    assert b"<rdf:li>3.000000</rdf:li>" in back


def apples_exif(headroom, gain):
    entries = struct.pack(">HHHIIHHIII", 2, 33, 10, 1, 44, 48, 10, 1, 52, 0)
    ratios = (*Fraction(headroom).as_integer_ratio(), *Fraction(gain).as_integer_ratio())
    exif = Image.Exif()
    exif[PHOTO_IFD] = {0x927C: b"Apple iOS\0\0\1MM" + entries + struct.pack(">4i", *ratios)}
    return exif


def as_apple_renders(stops):
    linear = np.where(SHARES < 0.081, SHARES / 4.5, ((SHARES + 0.099) / 1.099) ** (1 / 0.45))
    return srgb_light(BASE) * (1 + (2**stops - 1) * linear)


@pytest.mark.parametrize(
    ("stated", "exif", "stops"),
    [
        ("<a:HDRGainMapHeadroom>4</a:HDRGainMapHeadroom>", b"", 2),
        ("", apples_exif("1.5", "0.005"), 2.65),
        ("", apples_exif("0.5", "1"), 1.5),
    ],
    ids=["in XMP", "in the note", "in the note, and dim"],
)
def test_apples_map_becomes_one_that_others_read(trip, stated, exif, stops):
    packet = xmp_with(elements=f"<a:Type>{APPLE_ROLE.decode()}</a:Type>{stated}")
    assert stops_apart(rendered(trip(with_map(packet, exif=exif))), as_apple_renders(stops)) < 0.06


def with_role(box_data, role):
    """The boxes again, but for the role of the auxiliary picture."""
    rebuilt = b""
    for kind, content in boxes(memoryview(box_data)):
        content, head = bytes(content), 4 * (kind in (b"meta", b"auxC"))
        if kind in (b"meta", b"iprp", b"ipco"):
            content = content[:head] + with_role(content[head:], role)
        elif kind == b"auxC":
            content = content[:head] + role + b"\0"
        rebuilt += box(kind, content)
    return rebuilt


def test_apples_map_in_a_heic_is_kept(trip):
    """The map is written as alpha. Its new boxes go at the end, so that no offset moves."""
    register_optional_plugins()
    image = BASE.copy()
    image.putalpha(Image.fromarray(np.uint8(255 * SHARES[..., 0])))
    heic = saved(image, "HEIF", quality=-1, chroma=444, exif=apples_exif("1.5", "0.005").tobytes())
    start = heic.index(b"meta") - 4
    meta = with_role(heic[start : start + int.from_bytes(heic[start : start + 4])], APPLE_ROLE)
    source = heic.replace(b"meta", b"free", 1) + meta
    assert read(source)[1] == ""
    assert stops_apart(rendered(trip(source)), as_apple_renders(2.65)) < 0.06


def box(kind, *contents):
    return struct.pack(">I4s", 8 + sum(map(len, contents)), kind) + b"".join(contents)


def with_isos_map(name, turns, parameters):
    """Item 1 is the picture, the hidden item 2 is its map, and item 3 derives HDR from both."""
    register_optional_plugins()
    coded, properties, links = [], [], b""
    levels = LEVELS * np.uint16(257) if name == "HEIF" and turns else LEVELS  # then of 10 bits
    for number, image in enumerate([BASE, Image.fromarray(levels)], 1):
        alone = memoryview(saved(image, name, quality=98, chroma=444, subsampling="4:4:4"))
        coded.append(bytes(child(alone, b"mdat")))
        own = boxes(child(child(child(alone, b"meta")[4:], b"iprp"), b"ipco"))
        own = [box(*pair) for pair in own] + [box(b"irot", bytes([turns]))]
        first = 0x80 + len(properties) + 1  # they are essential
        links += struct.pack(">HB", number, len(own)) + bytes(range(first, first + len(own)))
        properties += own
    properties.append(box(b"ispe", struct.pack(">3I", 0, WIDTH, HEIGHT)))
    links += struct.pack(">HBB", 3, 1, len(properties))
    contents, kind = [*coded, b"\0" + parameters], b"av01" if name == "AVIF" else b"hvc1"
    starts = np.cumsum([0, *map(len, contents)])
    places = (struct.pack(">4H2I", n + 1, 1, 0, 1, starts[n], len(contents[n])) for n in range(3))
    entries = (
        box(b"infe", struct.pack(">B2xBH2x4sx", 2, number == 2, number, each))
        for number, each in enumerate([kind, kind, b"tmap"], 1)
    )
    return box(b"ftyp", child(alone, b"ftyp")) + box(
        b"meta",
        bytes(4),
        box(b"hdlr", bytes(8), b"pict", bytes(13)),
        box(b"pitm", struct.pack(">4xH", 1)),
        box(b"iloc", struct.pack(">B3x2H", 1, 0x4400, 3), *places),
        box(b"iinf", struct.pack(">4xH", 3), *entries),
        box(b"iref", bytes(4), box(b"dimg", struct.pack(">4H", 3, 2, 1, 2))),
        box(b"iprp", box(b"ipco", *properties), box(b"ipma", struct.pack(">4xI", 3), links)),
        box(b"idat", *contents),
    )


@pytest.mark.parametrize("turns", [0, 1])
@pytest.mark.parametrize("name", ["AVIF", "HEIF"])
def test_isos_map_in_an_avif_or_a_heic_is_kept(trip, name, turns):
    def parameters(*numbers):
        return b"\0\0\0\0\x40" + b"".join(struct.pack(">iI", number, 1) for number in numbers)

    source = with_isos_map(name, turns, parameters(0, 2, 0, 2, 1, 0, 0))
    assert read(source)[1] == ""
    wanted = np.rot90(srgb_light(BASE) * 2 ** (2 * SHARES), turns)
    assert stops_apart(rendered(trip(source)), wanted) < 0.06
    for unusable in (parameters(2, 0, -2, 0, 1, 0, 0), b""):  # the first darkens an HDR picture
        picture, notice = read(with_isos_map(name, turns, unusable))
        assert (picture.gain_map, "gain map" in notice) == (None, True)


def test_libavifs_sample_has_the_map_of_its_twin_in_jpeg(trip):
    avif, jpeg = (
        (outside_data("deep") / f"seine_sdr_gainmap_srgb.{suffix}").read_bytes()
        for suffix in ("avif", "jpg")
    )
    assert stops_apart(rendered(trip(avif)), rendered(trip(jpeg))) < 0.06


@pytest.mark.parametrize(("orientation", "turns"), [(6, -1), (3, 2)])
def test_the_map_follows_a_turn_and_a_region(trip, orientation, turns):
    exif = Image.Exif()
    exif[ORIENTATION] = orientation
    wanted = np.rot90(srgb_light(BASE) * 2 ** (2 * SHARES), turns)
    assert stops_apart(rendered(trip(ultra_hdr(exif=exif))), wanted) < 0.06
    region = trip(ultra_hdr(exif=exif), "--region", "21,11,61,43")
    assert stops_apart(rendered(region), wanted[11:43, 21:61]) < 0.06
    second = opened(region[region.rindex(b"\xff\xd8\xff") :])
    assert second.size == (20, 16)


@pytest.mark.parametrize("length", [10, 65_000])
def test_the_pictures_own_xmp_stays_beside_the_announcement(trip, length):
    back = trip(ultra_hdr(xmp=xmp_with(HDRGM, f"<dc:source>{'x' * length}</dc:source>")))
    image, parts = opened(back), read(back)[0].metadata
    assert (image.info["xmp"].count(b"hdrgm:Version"), b"GainMap" in image.info["xmp"]) == (1, True)
    assert b"x" * length in parts[Part.XMP] + parts.get(Part.EXTENDED_XMP, b"")
    first, second = image._getmp()[0xB002]
    assert (
        first["Size"] == image.info["mpoffset"] + second["DataOffset"] == back.rindex(b"\xff\xd8")
    )
    assert first["Size"] + second["Size"] == len(back)


def test_an_image_that_may_have_been_edited_loses_its_map_with_a_notice(tmp_path):
    (tmp_path / "a.jpg").write_bytes(ultra_hdr())
    image = Image.open(tmp_path / "a.jpg")
    assert "gain_map" in tdnet.info(tdnet.encode(image, strip=True)).metadata
    image.paste(0, (0, 0, 40, 40))
    data = tdnet.encode(tmp_path / "a.jpg")
    for source in (image, tdnet.decode(data), data):
        picture, notice = read(source)
        assert (picture.gain_map, "gain map" in notice) == (None, True)


def test_whatever_cannot_hold_the_map_says_so(trip):
    trip(ultra_hdr(), suffix=".png")
    assert "PNG does not keep the picture's HDR gain map" in trip.err
    with notices() as messages:
        data = tdnet.encode(io.BytesIO(ultra_hdr()), size=400)
    assert (len(data) <= 400, "no room" in messages[0]) == (True, True)
    iso = (0xE2, b"urn:iso:std:iso:ts:21496:-1\0" + bytes(61))
    for second in (
        with_segments(saved(BASE, "JPEG"), iso),
        ultra_hdr()[len(saved(BASE, "JPEG", quality=98)) : -99],
    ):
        picture, notice = read(saved(BASE, "JPEG") + second)
        assert (picture.gain_map, "gain map" in notice) == (None, True)


def test_a_damaged_map_is_refused_only_where_it_is_needed(codec):
    container = unpack(codec.encode(io.BytesIO(ultra_hdr())), tdnet.Limits())
    for content in (b"no file", codec.encode(LEVELS)):
        broken = container._replace(parts={Part.GAIN_MAP: Packed.as_it_is(content)})
        assert codec.decode(pack(broken)).size == BASE.size
        with pytest.raises(tdnet.TDNetError, match=r"damaged.*gain map"):
            codec.gain_map(broken)


def test_a_phones_photograph_comes_back_within_a_twelfth_of_a_stop(trip):
    source = (outside_data("deep") / "ultra_hdr_05.jpg").read_bytes()
    back = trip(source, "--region", "1024,1024,2048,1536", quality=85)
    assert stops_apart(rendered(back), rendered(source)[1024:1536, 1024:2048]) < 0.08
