"""What `tdnet decode` writes is whole, sharp and small, or is refused before it is begun."""

import io

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageDraw

import tdnet
from tdnet.images.sources import register_optional_plugins
from tdnet.images.write import save_picture
from tdnet.metrics.psnr import psnr
from tests.runtime.images.support import GPS_IFD, PHOTO_IFD, SRGB, opened, xmp_with

PAGE = Image.new("RGB", (256, 400), (30, 30, 30))
for top in range(0, 400, 14):
    ImageDraw.Draw(PAGE).text((2, top), f"{top**3} red letters on a dark page", "red")


def written(image, kind):
    register_optional_plugins()
    save_picture(image, file := io.BytesIO(), kind)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["AVIF", "HEIF", "JPEG"])
def test_coloured_letters_stay_sharp(kind):
    page = PAGE.crop((0, 0, 128, 64))
    assert psnr(np.asarray(page), np.asarray(opened(written(page, kind)))) > 33


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "LAB"])
def test_a_tiff_is_compressed_and_exact(mode):
    image = PAGE.convert("L").point(lambda level: 255 * (level > 50)).convert("RGB").convert(mode)
    data = written(image, "TIFF")
    assert len(data) < len(image.tobytes()) / 2
    assert_array_equal(opened(data), image)
    if mode != "CMYK":
        assert_array_equal(imagecodecs.tiff_decode(data).view(np.uint8), np.uint8(image))


def test_a_compressed_tiff_has_all_of_exif():
    image, exif = PAGE.copy(), Image.Exif()
    exif.update({33432: "© Étude".encode(), PHOTO_IFD: {0x8827: 400}, GPS_IFD: {1: "N"}})
    image.info.update(exif=exif.tobytes(), icc_profile=SRGB, xmp=xmp_with(), dpi=(300, 300))
    page = tifffile.TiffFile(io.BytesIO(written(image, "TIFF"))).pages[0]
    tags = {tag.name: tag.value for tag in page.tags}
    assert (tags["ExifTag"], tags["GPSTag"]) == ({"ISOSpeedRatings": 400}, {"GPSLatitudeRef": "N"})
    assert (tags["Copyright"], tags["InterColorProfile"]) == ("© Étude", SRGB)
    assert (tags["XMP"], page.resolution, page.compression) == (xmp_with(), (300, 300), 8)
    assert_array_equal(page.asarray(), PAGE)


@pytest.mark.parametrize(
    ("kind", "longest"),
    [
        ("WEBP", 16383),
        ("HEIF", 65472),
        ("AVIF", 32768),
        ("JPEG", 65500),
        ("GIF", 65535),
        ("TGA", 65535),
    ],
)
def test_a_formats_longest_side_is_written_and_a_longer_one_refused(kind, longest):
    back = opened(written(Image.new("L", (32, longest), 200), kind)).convert("L")
    assert back.getpixel((31, longest - 1)) == pytest.approx(200, abs=2)
    with pytest.raises(tdnet.TDNetError, match=f"{kind} holds at most {longest:,} pixels a side"):
        written(Image.new("L", (longest + 1, 2)), kind)
