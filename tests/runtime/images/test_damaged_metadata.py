"""Metadata is often broken. That may cost the metadata, but never gives a traceback."""

import contextlib
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import tdnet
from tdnet.images.metadata.geometry import of_a_part, upright
from tdnet.images.metadata.location import has_gps, without_location
from tdnet.images.metadata.move import Move
from tdnet.images.metadata.pillow_info import to_info
from tdnet.images.metadata.record import Metadata, Resolution
from tdnet.images.metadata.resolution import with_resolution_in_exif
from tdnet.images.write import save_picture
from tests.runtime.images.support import GPS_IFD, ORIENTATION, PHOTO_IFD, SRGB, dataset, xmp_with

EXIF = Image.Exif()
EXIF.update({ORIENTATION: 6, 282: 72, 283: 72, PHOTO_IFD: {0xA002: 8}, GPS_IFD: {1: "N"}})
SOUND = {
    "icc": SRGB,
    "exif": EXIF.tobytes()[6:],
    "xmp": xmp_with('tiff:Orientation="6"', "<exif:GPSLatitude>1N</exif:GPSLatitude>"),
    "iptc": dataset(90, b"City") + dataset(116, b"Example Corp"),
}


@st.composite
def damaged(draw):
    blocks = {}
    for name, content in SOUND.items():
        block = bytearray(content)
        for place, byte in draw(
            st.lists(st.tuples(st.integers(0, len(block) - 1), st.integers(0, 255)), max_size=4)
        ):
            block[place] = byte
        blocks[name] = bytes(block[: draw(st.none() | st.integers(0, len(block)))])
    return Metadata(**blocks, resolution=Resolution(300, 300))


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=100)
@given(damaged(), st.sampled_from(["PNG", "JPEG", "TIFF", "WEBP", "BMP"]))
def test_damaged_metadata_is_edited_and_written_without_a_crash(metadata, kind):
    assert not has_gps(without_location(metadata).exif)
    image = Image.new("L", (8, 8))
    image.info = to_info(
        with_resolution_in_exif(of_a_part(upright(metadata, (8, 8), 6), Move((8, 8), (4, 4))))
    )
    with contextlib.suppress(tdnet.TDNetError):
        save_picture(image, io.BytesIO(), kind)
