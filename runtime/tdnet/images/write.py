"""Writing a decoded picture in another format, with what that format can keep of it."""

import zlib
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image, PngImagePlugin

from tdnet.errors import TDNetError, notify, reason
from tdnet.images.metadata import INFO_KEYS
from tdnet.images.read import register_optional_plugins

_KEEPS_ALPHA = {"PNG", "WEBP", "TIFF", "AVIF", "HEIF", "JXL", "JPEG2000", "TGA", "QOI"}
_KEEPS_METADATA = {"PNG", "WEBP", "TIFF", "AVIF", "HEIF", "JXL", "JPEG"}
OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_type": zlib.Z_RLE},  # on photographs as small as the default, and far quicker
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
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
    if image.mode.endswith("A") and name not in _KEEPS_ALPHA:
        raise TDNetError(f"the picture has alpha, which {name} would lose; write a PNG instead.")
    options = {key: image.info[key] for key in INFO_KEYS.values() if key in image.info}
    if options and name not in _KEEPS_METADATA:
        notify(f"{name} does not keep the picture's metadata; write a PNG to keep it.")
    if name == "PNG" and "xmp" in options:
        options["pnginfo"] = PngImagePlugin.PngInfo()
        options["pnginfo"].add(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + options.pop("xmp"))
    if name == "TIFF" and "xmp" in options:
        tags = Image.Exif()
        tags.load(options.pop("exif", b""))
        tags[700] = options.pop("xmp")
        options["exif"] = tags
    try:
        image.save(file, name, **options, **OPTIONS.get(name, {}))
    except (ValueError, OSError, RuntimeError, SyntaxError) as error:
        if getattr(error, "errno", None):  # the disk's fault, not the format's
            raise
        raise TDNetError(f"cannot write {name}: {reason(error)}; write a PNG instead.") from error
