"""Each target gives any bytes to one of the Python parsers, and checks what must hold of them all.

`fuzz.py` drives the targets with atheris, and `test_parsers.py` with seeded changes to the samples.
"""

import io
import struct
import traceback
import warnings
import zlib
from contextlib import contextmanager
from xml.parsers import expat

import imagecodecs
import numpy as np
from PIL import Image

import tdnet
from tdnet.bitstream.container import unpack
from tdnet.bitstream.modes import image_mode
from tdnet.images.metadata import xmp
from tdnet.images.metadata.decoded import decoded_info
from tdnet.images.metadata.embedded import without_pictures
from tdnet.images.metadata.exif import Directory, ExifBlock
from tdnet.images.metadata.gain_parameters import XMP_NAMESPACE, GainParameters, apple_headroom
from tdnet.images.metadata.geometry import of_a_part, stated_orientation, upright
from tdnet.images.metadata.location import has_gps, has_location, without_location
from tdnet.images.metadata.move import Move
from tdnet.images.metadata.pillow_info import from_info
from tdnet.images.metadata.record import Metadata, Resolution
from tdnet.images.metadata.resolution import with_resolution_in_exif
from tdnet.images.read import read_picture
from tdnet.images.reading.formats import jxl, png
from tdnet.images.reading.formats.boxes import boxes
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.gather import gather_facts
from tdnet.images.reading.formats.png_chunks import (
    SIGNATURE,
    TEXT_CHUNKS,
    chunks_of,
    split_off_metadata,
)
from tdnet.images.sources import register_optional_plugins, unreadable_is_refused
from tests.runtime.images.support import (
    GPS_IFD,
    ORIENTATION,
    PHOTO_IFD,
    dataset,
    raw_profile,
    resource,
    saved,
    with_chunks,
    xmp_with,
)
from tests.support import photo

IMAGE = Image.fromarray(photo(16, 24))
LIMITS = tdnet.Limits(max_pixels=1 << 20, max_metadata=1 << 20)
REGION = Move((24, 16), (8, 8), origin=(4, 4))


@contextmanager
def refusals_allowed():
    """A refusal that only wraps an error of TDNet's own code is a fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except tdnet.TDNetError as refusal:
            cause = refusal.__cause__
            if isinstance(cause, TypeError | LookupError | AttributeError | ArithmeticError):
                assert "PIL" in traceback.extract_tb(cause.__traceback__)[-1].filename


def edit_every_way(metadata):
    has_location(metadata)
    turned = upright(metadata, (16, 24), stated_orientation(metadata) or 1)
    with_resolution_in_exif(of_a_part(turned, REGION))
    return without_location(metadata), without_pictures(metadata)


def exif(data):
    with refusals_allowed():
        placeless, plain = edit_every_way(Metadata(exif=data, resolution=Resolution(300, 200)))
        assert not has_gps(placeless.exif)
        assert not ExifBlock(plain.exif).tags(Directory.THUMBNAIL)
        assert max(len(placeless.exif), len(plain.exif)) <= len(data)


def exif_samples():
    for order in "<>":
        tags = Image.Exif()
        tags.endian = order
        tags.update({ORIENTATION: 6 if order == "<" else 1, 282: 72, 283: 96, 315: "An artist"})
        tags.update({33550: (1.0, 1.0, 0.0), 33922: (0.0, 0.0, 0.0, 5.0, 6.0, 0.0)})
        tags[PHOTO_IFD] = {0xA002: 24, 0xA003: 16, 0x9214: (8, 8, 2, 2), 0xA005: {1: "R03"}}
        tags[GPS_IFD] = {1: "N", 2: (1.0, 2.0, 3.0)}
        block = bytearray(tags.tobytes()[6:])
        struct.pack_into(order + "I", block, 10 + 12 * len(tags), len(block))
        thumbnail = saved(IMAGE.reduce(8), "JPEG")[:200]
        entries = (2, 513, 4, 1, len(block) + 30, 514, 4, 1, len(thumbnail), 0)
        yield bytes(block) + struct.pack(order + "HHHIIHHIII", *entries) + thumbnail


def xmp_packet(data):
    with refusals_allowed():
        packet = xmp.as_utf8(data)
        placeless, _ = edit_every_way(Metadata(xmp=packet))
        xmp.merged(packet, packet)
        apple_headroom(packet, b"")
        if parameters := GainParameters.from_xmp(packet) or GainParameters.from_iso(data):
            assert len(parameters.as_iso()) in (61, 141)
        if placeless.xmp:
            parser = expat.ParserCreate()
            parser.StartElementHandler = _states_no_latitude
            parser.Parse(placeless.xmp, True)


def _states_no_latitude(tag, attributes):
    assert "exif:GPSLatitude" not in attributes


def xmp_samples():
    most = "<h:GainMapMax><rdf:Seq><rdf:li>1</rdf:li><rdf:li>2</rdf:li><rdf:li>3</rdf:li></rdf:Seq>"
    yield xmp_with(f'xmlns:h="{XMP_NAMESPACE.decode()}" h:Gamma="2"', most + "</h:GainMapMax>")
    area = '<m:Area a:x="0.4" a:y="0.5" a:w="0.1" a:h="0.2"/>'
    faces = (
        '<m:Regions><m:AppliedToDimensions d:w="24" d:h="16"/>'
        f"<m:RegionList><rdf:Bag><rdf:li>{area}</rdf:li></rdf:Bag></m:RegionList></m:Regions>"
        '<MP:RegionInfo><rdf:Bag><rdf:li r:Rectangle=".3, .4, .1, .1"/></rdf:Bag></MP:RegionInfo>'
    )
    yield xmp_with('tiff:Orientation="6" exif:PixelXDimension="24" exif:GPSLatitude="1N"', faces)
    yield xmp_with(
        f'xmpNote:HasExtendedXMP="{"A" * 32}" GPano:Type="e" GImage:Data="/9j/{"A" * 24}"',
        "<dc:creator><rdf:Seq><rdf:li>A. B.</rdf:li></rdf:Seq></dc:creator><!-- a note -->"
        "<tiff:XResolution>3/2</tiff:XResolution><tiff:YResolution>2</tiff:YResolution>",
    )


def container(data):
    """The checksum is made right, or nothing behind it would be reached."""
    whole = data + zlib.crc32(data).to_bytes(4, "little")
    for file, partial in ((whole, False), (data, True)):
        with refusals_allowed():
            found = unpack(file, LIMITS, partial)
            assert 0 < found.header.width * found.header.height <= LIMITS.max_pixels
            image_mode(found)
            decoded_info(found, (1, 1), limits=LIMITS)
    with refusals_allowed():
        assert tdnet.info(whole, limits=LIMITS).size == len(whole)


def container_samples():
    described, clear = IMAGE.copy(), IMAGE.copy()
    described.info.update(dpi=(300, 300), Title="A title", comment=b"A comment", xmp=b"<a/>")
    clear.putalpha(IMAGE.getchannel("G"))
    yield tdnet.encode(described)[:-4]
    yield tdnet.encode(IMAGE, group=1)[:-4]
    yield tdnet.encode(clear, alpha_quality=30)[:-4]
    yield tdnet.encode(clear, quality=5)[:-4]
    yield tdnet.encode(IMAGE.quantize(4), lossless=True)[:-4]


def png_chunks(data):
    """The checksums are made right in every other input, by its length."""
    if len(data) % 2:
        chunks = [chunk.whole[:-4] for chunk in chunks_of(io.BytesIO(SIGNATURE + data))]
        data = b"".join(bytes(each) + zlib.crc32(each[4:]).to_bytes(4) for each in chunks)
    file = io.BytesIO(SIGNATURE + data)
    with refusals_allowed():
        bare, info = split_off_metadata(file, LIMITS)
        assert not {chunk.kind for chunk in chunks_of(bare)} & {b"iCCP", *TEXT_CHUNKS}
        png.unwrap_raw_profiles(FileFacts(info))
        from_info(info).to_parts()
    with refusals_allowed():
        read_picture(file, LIMITS)
    with refusals_allowed(), unreadable_is_refused():
        read_picture(Image.open(file, formats=["PNG"]), LIMITS)


def png_samples():
    chunks = [(b"cICP", b"\x09\x10\0\1"), (b"zTXt", b"a\0\0" + zlib.compress(b"a text"))]
    chunks += [(b"iTXt", b"XML:com.adobe.xmp\0\1\0en\0\0" + zlib.compress(b"<a/>"))]
    chunks += [raw_profile("iptc", resource(dataset(5, b"A title"))), (b"tEXt", b"a\0again")]
    small = IMAGE.reduce(8)
    yield with_chunks(saved(small, "PNG", icc_profile=b"a profile"), *chunks)[8:]
    yield saved(small.quantize(2), "PNG", transparency=0, dpi=(72, 96), exif=b"II*\0")[8:]
    yield saved(small.convert("L"), "PNG", save_all=True, append_images=[small])[8:]
    yield imagecodecs.png_encode(np.zeros((2, 2, 2), np.uint16))[8:]


def standing_in_for(name):
    """A library that refused the file would keep its bytes from the Python parser."""
    image = IMAGE.copy()
    image.format, image.info = name, {"a key": 1}
    return image


def iso_boxes(data):
    assert sum(8 + len(content) for _, content in boxes(memoryview(data))) <= len(data)
    for name in ("AVIF", "HEIF", "JPEG2000", "JXL"):
        with refusals_allowed():
            facts = gather_facts(standing_in_for(name), io.BytesIO(data))
            assert facts.turned in range(1, 9)
            assert not facts.crop or np.asarray(IMAGE)[facts.crop].size
    with refusals_allowed():
        jxl.check_header(io.BytesIO(data), LIMITS)


def box_samples():
    register_optional_plugins()
    exif, clear = Image.Exif(), IMAGE.convert("RGBA")
    exif[ORIENTATION] = 5
    clear.putalpha(9)
    for name in ("AVIF", "HEIF", "JXL", "JPEG2000"):
        yield saved(clear, name, exif=exif.tobytes(), xmp=b"<a/>", quality=1)[:900]


def picture_file(data):
    with refusals_allowed():
        picture = read_picture(io.BytesIO(data), LIMITS)
        assert picture.alpha is None or picture.alpha.shape == picture.pixels.shape[:2]


def file_samples():
    for name in ("JPEG", "BMP", "TGA", "ICO", "GIF", "PPM"):
        yield saved(IMAGE.reduce(2), name, sizes=[(12, 8)], bitmap_format="bmp")
    yield saved(IMAGE, "JPEG", progressive=True, restart_marker_blocks=1, comment="A comment")


TARGETS = {
    "file": (picture_file, file_samples),
    "png": (png_chunks, png_samples),
    "boxes": (iso_boxes, box_samples),
    "exif": (exif, exif_samples),
    "xmp": (xmp_packet, xmp_samples),
    "container": (container, container_samples),
}
