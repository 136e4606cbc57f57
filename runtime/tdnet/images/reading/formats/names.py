"""This module names a file's format by its first bytes, and refuses those that TDNet does not read.

Pillow has readers for many more, but they misread ordinary files, or start another program.
"""

import re
import struct
from contextlib import suppress
from importlib import import_module
from typing import IO

from PIL import Image

from tdnet.bitstream.header import MAGIC
from tdnet.errors import TDNetError
from tdnet.images.sources import register_jxl_plugin

HEAD_SIZE = 512
# Each format has Pillow's name, its signature, and the module that registers its reader.
_READ = {
    "JPEG": (rb"\xff\xd8\xff", "PIL.JpegImagePlugin"),
    "PNG": (rb"\x89PNG\r\n\x1a\n", "PIL.PngImagePlugin"),
    "WEBP": (rb"RIFF....WEBP", "PIL.WebPImagePlugin"),
    "AVIF": (rb"....ftyp(avi[fs]|m[is]f1(....){1,9}avi[fs])", "PIL.AvifImagePlugin"),
    "HEIF": (rb"....ftyp(he[iv][cxms]|m[is]f1)", "pillow_heif"),
    "JXL": (rb"\xff\x0a|\0\0\0\x0cJXL \r\n", "pillow_jxl"),
    "JPEG2000": (rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  \r\n", "PIL.Jpeg2KImagePlugin"),
    "GIF": (rb"GIF8[79]a", "PIL.GifImagePlugin"),
    "TIFF": (rb"II[*+]\0|MM\0[*+]", "PIL.TiffImagePlugin"),
    "PPM": (rb"P[1-6f]\s", "PIL.PpmImagePlugin"),
    "BMP": (rb"BM.{13}\0\0\0", "PIL.BmpImagePlugin"),
    "ICO": (rb"\0\0\x01\0[^\0]\0", "PIL.IcoImagePlugin"),
    "QOI": (rb"qoif", "PIL.QoiImagePlugin"),
    "TDN": (re.escape(MAGIC), "tdnet"),
    # It has no signature, but only a few kinds of palette, pixels and depth go together.
    "TGA": (
        rb".(\x01[\x01\x09].{13}\x08|[\0\x01][\x02\x0a].{13}[\x0f\x10\x18\x20]"
        rb"|\0[\x03\x0b].{13}[\x01\x08\x10])",
        "PIL.TgaImagePlugin",
    ),
}
_PACKAGES = {"HEIF": "pillow-heif", "JXL": "pillow-jxl-plugin"}
_NOT_READ = {
    "a Photoshop (PSD) file": rb"8BPS",
    "a PostScript (EPS) file": rb"%!PS|\xc5\xd0\xd3\xc6",
    "a PDF file": rb"%PDF",
    "an SVG drawing": rb"(\xef\xbb\xbf)?\s*(?=<).*<svg",
    "a camera raw file": rb"....ftypcrx|FUJIFILM|II(RO|RS|U\0)",
    "a video": rb"....(ftyp|moov|mdat)|\x1a\x45\xdf\xa3|RIFF....AVI ",
    "a cursor (CUR)": rb"\0\0\x02\0[^\0]\0",
    "a PAM picture": rb"P7\n",
    "a GIMP (XCF) file": rb"gimp xcf",
    "a JPEG XR picture": rb"II\xbc",
    "a DICOM file": rb".{128}DICM",
}
_FLOATS_NOT_READ = {
    "an OpenEXR picture": rb"\x76\x2f\x31\x01",
    "a Radiance HDR picture": rb"#\?(RADIANCE|RGBE)",
    "a colour PFM picture": rb"PF\s",
}
_CURE_FOR_FLOATS = "TDNet does not read; convert it to a TIFF of floats, or give it as an array."
_CURE = "TDNet does not read; convert it to PNG, TIFF or JPEG first."


def format_of(head: bytes) -> str:
    """The result is Pillow's name for the format of a file that starts with these bytes."""
    head = head[:HEAD_SIZE]
    for name, (signature, _) in _READ.items():
        if re.match(signature, head, re.DOTALL):
            return name
    for kind, signature in (_NOT_READ | _FLOATS_NOT_READ).items():
        if re.match(signature, head, re.DOTALL):
            cure = _CURE if kind in _NOT_READ else _CURE_FOR_FLOATS
            raise TDNetError(f"this is {kind}, which {cure}")
    if other := _name_in_pillow(head):
        raise TDNetError(f"this looks like a picture in the format {other}, which {_CURE}")
    raise TDNetError(f"this is not a picture, or is one in a format that {_CURE}")


def open_as(name: str, file: IO[bytes]) -> Image.Image:
    """`Image.open` would hide why a reader gave up, and try others."""
    try:
        module = import_module(_READ[name][1])
    except ImportError as error:
        raise TDNetError(
            f"reading {'HEIC' if name == 'HEIF' else name} needs a plugin for Pillow; "
            f"pip install {_PACKAGES[name]}"
        ) from error
    if name == "HEIF" and name not in Image.OPEN:
        module.register_heif_opener()
    elif name == "JXL":
        register_jxl_plugin()
    file.seek(0)
    return Image.OPEN[name][0](file, "")


def _name_in_pillow(head: bytes) -> str | None:
    """Only the tests of signatures run, and no reader."""
    Image.init()
    for name, (_, accepts) in Image.OPEN.items():
        with suppress(struct.error, IndexError):
            if name not in _READ and accepts and accepts(head[:16]):
                return name
    return None
