"""A TIFF's main directory is its EXIF too, mixed with the tags that lay out its pixels."""

from PIL import Image
from PIL.ExifTags import IFD, Base

# These say how the pixels are stored, or hold blocks that have parts of their own.
STORAGE_TAGS = {*range(254, 267), 273, *range(277, 282), 284, 288, 289, *range(290, 294), 297}
STORAGE_TAGS |= {317, 320, *range(322, 326), 330, *range(332, 335), *range(338, 342), 347}
STORAGE_TAGS |= {*range(512, 522), *range(529, 533), 32997, 32998, 42113, 50674}
STORAGE_TAGS |= {Base.XMLPacket, Base.InterColorProfile, Base.IPTCNAA, Base.ImageResources, 37724}
_ARRAY_SHAPE = '{"shape":'  # tifffile's description, which it trusts above the tags


def without_storage_tags(tags: Image.Exif) -> Image.Exif:
    kept = Image.Exif()
    for tag in tags.keys() - STORAGE_TAGS:
        if tag in (IFD.Exif, IFD.GPSInfo) and not isinstance(tags[tag], dict):
            nested = dict(tags.get_ifd(tag))
            if isinstance(nested.get(IFD.Interop), int):
                nested[IFD.Interop] = tags.get_ifd(IFD.Interop)
            if nested:
                kept[tag] = nested
        elif tag != Base.ImageDescription or not str(tags[tag]).startswith(_ARRAY_SHAPE):
            kept[tag] = tags[tag]
    return kept
