"""Writing a decoded picture in another format, with what that format can keep of it."""

import zlib
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image

from tdnet.errors import TDNetError, notify, reason
from tdnet.images.notices import one_notice
from tdnet.images.sources import register_optional_plugins

_KEEPS_ALPHA = {"PNG", "WEBP", "TIFF", "AVIF", "HEIF", "JXL", "JPEG2000", "TGA", "QOI"}
_LARGEST_ICON = 256
OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_type": zlib.Z_RLE},  # on photographs as small as the default, and far quicker
    "JPEG": {"quality": 95, "subsampling": 0},
    "MPO": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "QOI": {"colorspace": "sRGB"},  # Pillow would call it linear
}


def format_for(path: Path) -> str:
    """Pillow's name for the format that the suffix asks for; PNG if there is none."""
    suffix = path.suffix.lower()
    if suffix in ("", ".png"):  # spares loading every plugin
        return "PNG"
    if suffix not in Image.registered_extensions():
        register_optional_plugins()
    name = Image.registered_extensions().get(suffix)
    if name is None or name not in Image.SAVE or name == "TDN":
        raise TDNetError(f"cannot decode to a {suffix} file; end the name with .png, for example.")
    return name


def save_picture(image: Image.Image, file: BinaryIO, name: str) -> None:
    """What the format cannot keep is named in one notice."""
    with one_notice():
        info, image = image.info, _in_a_mode_of(name, image)
        options = OPTIONS.get(name, {}) | _size_options(image, name)
        try:
            if info:
                from tdnet.images.embed import save_with_metadata

                save_with_metadata(image, info, file, name, options)
            else:
                image.save(file, name, **options)
        except (ValueError, OSError, RuntimeError, SyntaxError) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the format's
                raise
            raise TDNetError(
                f"cannot write {name}: {reason(error)}; write a PNG instead."
            ) from error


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
