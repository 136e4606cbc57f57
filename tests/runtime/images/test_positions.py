"""What metadata says of a place in the picture stays true when the picture is turned or cut."""

import io
import re

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import tdnet
from tdnet.bitstream.container import Part
from tdnet.images.sources import register_optional_plugins
from tdnet.images.write import save_picture
from tests.runtime.images.support import ORIENTATION, PHOTO_IFD, notices, read, saved, xmp_with

IMAGE = Image.new("L", (80, 40))
IMAGE.paste(255, (8, 8, 24, 12))  # the face
FACES = {
    "attributes": '<m:Regions rdf:parseType="Resource"><m:AppliedToDimensions d:w="80" d:h="40"/>'
    '<m:RegionList><rdf:Bag><rdf:li><m:Area a:x="0.2" a:y="0.25" a:w="0.2" a:h="0.1"/></rdf:li>'
    "</rdf:Bag></m:RegionList></m:Regions>",
    "elements": "<m:Regions><m:RegionList><rdf:Seq><rdf:li><m:Area><a:x>0.2</a:x><a:y>0.25</a:y>"
    "<a:w>0.2</a:w><a:h>0.1</a:h></m:Area></rdf:li></rdf:Seq></m:RegionList></m:Regions>",
    "Microsoft's": "<MP:RegionInfo><MPRI:Regions><rdf:Bag>"
    '<rdf:li MPReg:Rectangle="0.1, 0.2, 0.2, 0.1"/></rdf:Bag></MPRI:Regions></MP:RegionInfo>',
}


def marked(packet, size):
    """The face's left, top, right and bottom in pixels."""
    x, y, wide, high = map(float, re.findall(rb"0\.\d+", packet.partition(b"<rdf:li")[2]))
    left, top = (x, y) if b"Rectangle" in packet else (x - wide / 2, y - high / 2)
    return tuple(np.rint(np.multiply((left, top, left + wide, top + high), 2 * size)))


def bright(pixels):
    return Image.fromarray(pixels[..., 0] > 128).getbbox()


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize(
    ("kind", "form"),
    [*(("JPEG", form) for form in FACES), ("HEIF", "elements"), ("AVIF", "elements")],
)
def test_faces_and_the_subject_turn_with_the_pixels(kind, form, orientation):
    register_optional_plugins()
    exif = Image.Exif()
    exif.update({ORIENTATION: orientation, PHOTO_IFD: {0x9214: (16, 10, 16, 4)}})
    data = saved(IMAGE, kind, exif=exif.tobytes(), xmp=xmp_with(elements=FACES[form]), quality=95)
    picture, notice = read(data)
    size, (left, top, right, bottom) = picture.pixels.shape[1::-1], bright(picture.pixels)
    assert (marked(picture.metadata[Part.XMP], size), notice) == ((left, top, right, bottom), "")
    exif.load(picture.metadata[Part.EXIF])
    subject = ((left + right) / 2, (top + bottom) / 2, right - left, bottom - top)
    assert exif.get_ifd(PHOTO_IFD)[0x9214] == subject


def test_regions_that_cannot_follow_are_left_out_and_named():
    exif = Image.Exif()
    exif.update({ORIENTATION: 6, PHOTO_IFD: {0xA002: 80, 0xA003: 40}})
    packet = xmp_with('dc:format="kept"', FACES["attributes"])
    by_hand = ImageOps.exif_transpose(
        Image.open(io.BytesIO(saved(IMAGE, "JPEG", exif=exif, xmp=packet)))
    )
    picture, notice = read(by_hand)
    assert (b"Area" in picture.metadata[Part.XMP], "regions" in notice) == (False, True)
    assert b"kept" in picture.metadata[Part.XMP]


def part_of(data, box, shrunk=1):
    file = tdnet.encode(io.BytesIO(data))
    return tdnet.preview(file) if shrunk > 1 else tdnet.decode(file, region=box)


@pytest.mark.parametrize("form", FACES)
def test_a_region_keeps_the_faces_that_are_in_it(form):
    data = saved(IMAGE, "JPEG", xmp=xmp_with(elements=FACES[form]))
    assert marked(part_of(data, (10, 4, 50, 24)).info["xmp"], (40, 20)) == (0, 4, 14, 8)
    assert b"rdf:li" not in part_of(data, (40, 0, 80, 40)).info["xmp"]


def geotiff(raster_type, *tags):
    keys = (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster_type))
    tifffile.imwrite(file := io.BytesIO(), np.asarray(IMAGE), extratags=[keys, *tags])
    return file.getvalue()


def on_the_map(data, x, y):
    """Where the point lies that is so many pixels from the top left corner."""
    tags = tifffile.TiffFile(io.BytesIO(data)).geotiff_metadata
    x, y = np.subtract((x, y), 0.5 * (tags["GTRasterTypeGeoKey"] == 2))
    if "ModelTransformation" in tags:
        return tuple(np.dot(tags["ModelTransformation"], (x, y, 0, 1))[:2])
    (column, row, _, east, north, _), scale = tags["ModelTiepoint"], tags["ModelPixelScale"]
    return east + (x - column) * scale[0], north - (y - row) * scale[1]


TIED = [(33550, "d", 3, (10, 20, 0)), (33922, "d", 6, (2, 3, 0, 500_000, 4_000_000, 0))]
SLANTED = [(34264, "d", 16, (9, 1, 0, 500_000, 2, -9, 0, 4_000_000, *[0] * 7, 1))]


@pytest.mark.parametrize("raster_type", [1, 2])
@pytest.mark.parametrize("tags", [TIED, SLANTED], ids=["tied", "slanted"])
@pytest.mark.parametrize(("box", "shrunk"), [((16, 8, 48, 40), 1), ((0, 0, 80, 40), 8)])
def test_a_region_or_preview_of_a_map_lies_where_it_did(tags, raster_type, box, shrunk):
    whole = geotiff(raster_type, *tags)
    save_picture(part_of(whole, box, shrunk), part := io.BytesIO(), "TIFF")
    wanted = on_the_map(whole, box[0] + 3 * shrunk, box[1] + 2 * shrunk)
    assert on_the_map(part.getvalue(), 3, 2) == pytest.approx(wanted, abs=1e-6)


def test_a_turned_map_loses_its_place_with_a_notice():
    with notices() as messages:
        back = tdnet.decode(tdnet.encode(io.BytesIO(geotiff(1, *TIED, (274, "H", 1, 6)))))
    assert (33922 in back.getexif(), "place on a map" in messages[0]) == (False, True)
