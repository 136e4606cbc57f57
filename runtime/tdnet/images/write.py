"""This module writes a decoded picture in another format, with what that can keep of it."""

import math
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from tdnet.bitstream.depth import Depth
from tdnet.errors import TDNetError, notify, reason
from tdnet.images.notices import one_notice
from tdnet.images.sources import register_optional_plugins

_KEEPS_ALPHA = {"PNG", "WEBP", "TIFF", "AVIF", "HEIF", "JXL", "JPEG2000", "TGA", "QOI"}
_LARGEST_ICON = 256
# AVIF's and HEIF's are those up to which their libraries write a file and read it back.
_LONGEST_SIDES = {"WEBP": 16383, "AVIF": 32768, "HEIF": 65472}
_LONGEST_SIDES |= dict.fromkeys(("JPEG", "MPO", "PDF"), 65500)
_LONGEST_SIDES |= dict.fromkeys(("GIF", "TGA", "PCX", "SGI", "MSP", "PALM"), 65535)
_MOST_PIXELS = {"AVIF": 1 << 28}
# The modes that only lossless files have: the formats that hold each, and the mode for the others.
_OWN_MODES: dict[str, tuple[set[str], str]] = {
    "1": ({"PNG", "TIFF", "BMP", "PPM"}, "L"),
    "P": ({"PNG", "TIFF", "BMP", "GIF"}, "RGB"),
    "PA": ({"TIFF"}, "RGBA"),
    "CMYK": ({"TIFF", "JPEG"}, "RGB"),
    "LAB": ({"TIFF"}, "RGB"),
    "YCbCr": ({"TIFF", "JPEG"}, "RGB"),
    "HSV": (set(), "RGB"),
    "RGBX": (set(), "RGB"),
    "RGBa": (set(), "RGBA"),
    "La": (set(), "LA"),
}
LOSSY_FORMATS = ("JPEG", "WEBP", "AVIF", "HEIF", "JXL")  # these take a quality
OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_type": zlib.Z_RLE},  # on photographs as small as the default, and far quicker
    "JPEG": {"quality": 95, "subsampling": 0},
    "MPO": {"quality": 95, "subsampling": 0},
    "AVIF": {"quality": 90},
    "HEIF": {"quality": 90, "chroma": 444},
    "WEBP": {"lossless": True, "exact": True},
    "QOI": {"colorspace": "sRGB"},  # Pillow would call it linear
}


def holds_depth(name: str, depth: Depth) -> bool:
    """The format can take these values as they are, or scaled to its own number of bits."""
    if depth.dtype.kind == "u" and depth.dtype.itemsize <= 2:
        return name in ("PNG", "TIFF", "AVIF", "JXL")
    return name == "TIFF" or (name == "JXL" and depth.dtype in (np.float16, np.float32))


def default_format(depth: Depth | None) -> str:
    is_plain = depth is None or (
        holds_depth("PNG", depth) and math.isnan(depth.no_data) and depth.black < depth.white
    )
    return "PNG" if is_plain else "TIFF"


def format_for(path: Path, depth: Depth | None = None) -> str:
    """The result is Pillow's name for the format that the suffix asks for, if there is one."""
    suffix = path.suffix.lower()
    if not suffix:
        return default_format(depth)
    if suffix in (".png", ".jpg"):  # spares loading every plugin
        return "PNG" if suffix == ".png" else "JPEG"
    if suffix not in Image.registered_extensions():
        register_optional_plugins()
    name = Image.registered_extensions().get(suffix)
    if name is None or name not in Image.SAVE or name == "TDN":
        raise TDNetError(f"cannot decode to a {suffix} file; end the name with .png, for example.")
    return name


def save_picture(
    image: Image.Image,
    file: BinaryIO,
    name: str,
    has_copies: bool = False,
    quality: int | None = None,
) -> None:
    """What the format cannot keep is named in one notice.

    `has_copies` is for a picture with an exact layer, among whose letters deflate finds copies.
    """
    check_size(image.size, name)
    with one_notice():
        if image.mode in _OWN_MODES and not _holds_its_mode(name, image):
            image = _in_a_plain_mode(image, name)
        info, image = image.info, _in_a_mode_of(name, image)
        options = {} if name == "PNG" and has_copies else OPTIONS.get(name, {})
        options = options | _size_options(image, name) | _palette_options(image)
        if quality is not None:
            options |= {"quality": quality, "lossless": False, "exact": False}
        if name == "AVIF" and image.mode != "L":  # or its colour has half the resolution
            options["subsampling"] = "4:4:4"
        try:
            if info or name == "TIFF":
                from tdnet.images.embed import save_with_metadata

                save_with_metadata(image, info, file, name, options)
            else:
                image.save(file, name, **options)
        except (ValueError, OSError, RuntimeError, SyntaxError, struct.error) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the format's
                raise
            raise TDNetError(
                f"cannot write {name}: {reason(error)}; write a PNG instead."
            ) from error


def check_size(size: tuple[int, int], name: str) -> None:
    if max(size) > _LONGEST_SIDES.get(name, math.inf):
        limit = f"{_LONGEST_SIDES[name]:,} pixels a side"
    elif math.prod(size) > _MOST_PIXELS.get(name, math.inf):
        limit = f"{_MOST_PIXELS[name]:,} pixels"
    else:
        return
    raise TDNetError(
        f"the picture is {size[0]}x{size[1]}, and {name} holds at most {limit}; "
        "write a PNG or a TIFF instead."
    )


def _holds_its_mode(name: str, image: Image.Image) -> bool:
    key = image.info.get("transparency")
    keeps_key = key is None or name == "PNG" or (name == "GIF" and isinstance(key, int))
    keeps_profile = name in ("PNG", "TIFF", "JPEG") or not image.info.get("icc_profile")
    return name in _OWN_MODES[image.mode][0] and keeps_key and keeps_profile


def _in_a_plain_mode(image: Image.Image, name: str) -> Image.Image:
    (holders, mode), info = _OWN_MODES[image.mode], dict(image.info)
    if image.mode in ("CMYK", "LAB"):
        from tdnet.images.reading.colours import converted_to_srgb

        profile = info.pop("icc_profile", b"")
        plain = Image.fromarray(converted_to_srgb(np.asarray(image), image.mode, profile))
    else:
        plain = image.convert(mode if info.pop("transparency", None) is None else "RGBA")
    if image.mode not in ("1", "P", "PA", "RGBX"):  # their colours stay exactly as they are
        cure = "write a TIFF" if holders else "decode it in Python"
        notify(f"{name} was written as {mode}, not {image.mode}; {cure} to keep its values.")
    plain.info = info
    return plain


def _palette_options(image: Image.Image) -> dict[str, Any]:
    if image.mode != "P":
        return {}
    key = image.info.get("transparency")
    return {"optimize": False} | ({} if key is None else {"transparency": key})  # keeps the indices


def _in_a_mode_of(name: str, image: Image.Image) -> Image.Image:
    if image.mode.endswith("A") and name not in _KEEPS_ALPHA:
        if image.getchannel("A").getextrema() != (255, 255):
            raise TDNetError(
                f"the picture has alpha, which {name} would lose; write a PNG instead."
            )
        image = image.convert(image.mode[:-1])
    if name == "GIF" and image.getcolors(256) is None:
        notify("GIF keeps only 256 of the picture's colours.")
    return image.convert("RGB" + image.mode[1:]) if name == "QOI" and "L" in image.mode else image


def _size_options(image: Image.Image, name: str) -> dict[str, Any]:
    """Left to itself, Pillow scales an icon to sizes of its own."""
    if name == "ICNS":
        notify("ICNS holds squares of fixed sizes, to which the picture was scaled.")
    if name == "ICO" and max(image.size) > _LARGEST_ICON:
        notify(f"ICO holds at most {_LARGEST_ICON} pixels a side, to which the picture was scaled.")
    elif name == "ICO":
        return {"sizes": [image.size]}
    return {}
