"""A TIFF's main directory is its EXIF too, mixed with the tags that lay out its pixels."""

from typing import Any

from PIL.ExifTags import Base

# These say how the pixels are stored, or hold blocks that have parts of their own.
STORAGE_TAGS = {*range(254, 267), 273, *range(277, 282), 284, 288, 289, *range(290, 294), 297}
STORAGE_TAGS |= {317, 320, *range(322, 326), 330, *range(332, 335), *range(338, 342), 347}
STORAGE_TAGS |= {*range(512, 522), *range(529, 533), 32997, 32998, 42113, 50674}
STORAGE_TAGS |= {Base.XMLPacket, Base.InterColorProfile, Base.IPTCNAA, Base.ImageResources, 37724}
_ARRAY_SHAPE = '{"shape":'  # tifffile's description, which it trusts above the tags


def without_storage_tags(tags: dict[int, Any]) -> dict[int, Any]:
    has_shape = str(tags.get(Base.ImageDescription)).startswith(_ARRAY_SHAPE)
    unwanted = STORAGE_TAGS | ({Base.ImageDescription} if has_shape else set())
    return {tag: value for tag, value in tags.items() if tag not in unwanted}
