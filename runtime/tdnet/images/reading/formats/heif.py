"""This module reads the colour, depth, crop and turn of an AVIF or HEIF, and what comes with it."""

import struct
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from tdnet.bitstream.depth import HDR_NAMES, NIT, LightLevels
from tdnet.images.colour.spaces import Cicp
from tdnet.images.metadata.exif_text import exif_bytes
from tdnet.images.reading.formats.boxes import boxes, child
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.heif_items import VERSION_AND_FLAGS, Items, Properties, of_kind
from tdnet.images.reading.turning import turned

_PICTURE_ITEMS = (b"av01", b"hvc1", b"grid")
_LIBAVIFS_MOST_PIXELS = 1 << 28
_OTHER_BOXES = {b"mpvd": "video", b"sefd": "data after the picture"}


def add_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    file.seek(0)
    data = memoryview(file.read())
    items = Items(data)
    facts.lost_pictures += [_OTHER_BOXES[kind] for kind, _ in boxes(data) if kind in _OTHER_BOXES]
    if not getattr(image, "is_animated", False):
        facts.lost_pictures += ["video"] if child(data, b"moov") or _has_video(data) else []
    own, everything = items.properties(items.primary), items.all_properties
    _name_companions(items, facts)
    if image.format == "HEIF" and not facts.info.get("primary", True):
        return  # for another of its pictures, the plugin's word has to do
    # A picture made of tiles may leave these to its tiles.
    colours = of_kind(own, b"colr") or of_kind(everything, b"colr")[:1]
    for colour in colours:
        if bytes(colour[:4]) == b"nclx":  # the decoder has undone the matrix and the range
            has_profile = len(colours) > 1 or bool(facts.info.get("icc_profile"))
            _take_cicp(Cicp(*struct.unpack_from(">HH", colour, 4)), has_profile, facts)
    for depths in (of_kind(own, b"pixi") or of_kind(everything, b"pixi"))[:1]:
        facts.bits = max(depths[VERSION_AND_FLAGS + 1 :][:3])
    for ratio in of_kind(own, b"pasp"):
        wide, high = struct.unpack_from(">II", ratio)
        facts.info.setdefault("aspect", (high, wide))
    if image.format == "AVIF":
        for aperture, size in zip(of_kind(own, b"clap"), of_kind(own, b"ispe"), strict=False):
            if image.size == struct.unpack_from(">II", size, VERSION_AND_FLAGS):
                facts.crop = _crop(aperture, *image.size)
    else:  # libheif has applied these, where Pillow's AVIF plugin turns them into EXIF
        facts.turned = _orientation(own)
    facts.light_levels = _light_levels(own)


def av1_bits(data: memoryview) -> int:
    """An AVIF's main picture is coded with this many."""
    items = Items(data)
    settings = of_kind(items.properties(items.primary) + items.all_properties, b"av1C")
    flags = settings[0][2] if settings else 0
    return 8 if not flags & 0x40 else 12 if flags & 0x20 else 10


def restore_exif_texts(image: Any) -> None:
    """Pillow writes an AVIF's turn into its EXIF, and so spoils every text that is not ASCII."""
    *_, stored, orientation, _ = image._decoder.get_info()
    if stored and stored != image.info.get("exif"):
        tags = Image.Exif()
        tags.load(stored)
        tags[Base.Orientation] = orientation
        image.info["exif"] = exif_bytes(tags)


def bound_decoder(image: Any, most_pixels: int) -> None:
    """Pillow 13.1 would stop an AVIF's decoder at 45 megapixels, and phones take more."""
    decoder, most = image._decoder, min(most_pixels, _LIBAVIFS_MOST_PIXELS)
    image._decoder = SimpleNamespace(
        get_frame=lambda frame, *bounds: decoder.get_frame(frame, *(most for _ in bounds))
    )


def take_plugin_info(facts: FileFacts) -> None:
    """pillow-heif puts these in `info`, so copies of an image have them too."""
    info: dict[Any, Any] = facts.info
    if isinstance(tag := info.get("nclx_profile"), dict):
        cicp = Cicp(int(tag["color_primaries"]), int(tag["transfer_characteristics"]))
        _take_cicp(cicp, bool(info.get("icc_profile")), facts)
    if isinstance(bits := info.get("bit_depth"), int):
        facts.bits = bits
    if isinstance(info.get("metadata"), list) and info["metadata"]:
        facts.lost_metadata.append("further HEIF metadata")
    if info.get("original_orientation") in range(2, 9):
        facts.turned = info["original_orientation"]


def _orientation(properties: Properties) -> int:
    """This EXIF orientation does what the turns and mirrors do in their order."""
    stored = shown = np.arange(6).reshape(2, 3)
    for kind, content in properties:
        if kind == b"irot":
            shown = np.rot90(shown, content[0] % 4)
        elif kind == b"imir":
            shown = np.flip(shown, content[0] % 2)
    return next(n for n in range(1, 9) if np.array_equal(turned(stored, n), shown))


def _has_video(data: memoryview) -> bool:
    """Some phones append a whole video file, with no box round it."""
    return sum(kind == b"ftyp" for kind, _ in boxes(data)) > 1


def _count_pictures(items: Items) -> int:
    """Tiles, thumbnails and alpha do not count. Each of them has a reference to or from another."""
    pictures = items.numbers(*_PICTURE_ITEMS, with_hidden=False)
    for kind, start, ends in items.references():
        pictures -= set(ends if kind == b"dimg" else [start] * (kind != b"prem"))
    return len(pictures)


def _light_levels(properties: Properties) -> LightLevels:
    levels = LightLevels()
    for content in of_kind(properties, b"mdcv"):  # its colours are green, blue and red
        numbers = struct.unpack_from(">8H2I", content)
        levels = levels._replace(display=(*numbers[4:6], *numbers[:4], *numbers[6:]))
    for content in of_kind(properties, b"clli"):
        nits = struct.unpack_from(">2H", content)
        levels = levels._replace(content=tuple(NIT * each for each in nits))
    return levels


def _take_cicp(cicp: Cicp, has_profile: bool, facts: FileFacts) -> None:
    if not has_profile or cicp.transfer in HDR_NAMES:
        facts.cicp = cicp


def _name_companions(items: Items, facts: FileFacts) -> None:
    if items.numbers(b"tmap"):
        facts.lost_pictures.append("HDR gain map")
    elif "primary" not in facts.info and _count_pictures(items) > 1:  # libheif gives them as frames
        facts.lost_pictures.append("further pictures")
    for role in map(bytes, of_kind(items.all_properties, b"auxC")):
        if b"gainmap" in role:
            facts.lost_pictures.append("HDR gain map")
        elif b"depth" in role or b"auxid:2" in role:
            facts.lost_pictures.append("depth map")
        elif b"alpha" not in role and b"auxid:1" not in role:
            facts.lost_pictures.append("editing masks")


def _crop(aperture: memoryview, width: int, height: int) -> tuple[slice, slice] | None:
    """The box gives a size and its centre's offset from the picture's, each as a fraction."""
    numbers = struct.unpack_from(">8i", aperture)
    wide, high, right, down = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    left, top = round(right + (width - wide) / 2), round(down + (height - high) / 2)
    if min(left, top) < 0 or min(wide, high) < 1 or left + wide > width or top + high > height:
        return None
    return slice(top, top + round(high)), slice(left, left + round(wide))
