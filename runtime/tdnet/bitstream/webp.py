"""Bare lossless WebP streams, without the RIFF file that Pillow wants around them."""

import io
import struct

import numpy as np
from numpy.typing import NDArray
from PIL import Image, WebPImagePlugin

from tdnet.bitstream.container import damaged
from tdnet.errors import TDNetError

_RIFF = struct.Struct(
    "<4sI4s4sI"
)  # "RIFF", the size of the rest, "WEBP", "VP8L", the stream's size
# libwebp's method and quality. The first pair is Pillow's default.
_EFFORTS = {1: (4, 80), 2: (5, 90), 3: (6, 99)}


def compress(pixels: NDArray[np.uint8], effort: int = 1, keep_hidden: bool = True) -> bytes:
    """`pixels` is (height, width, 1 to 4): grey or RGB, then perhaps alpha.

    Without `keep_hidden`, WebP gives fully transparent pixels the colours that cost it least.
    """
    _check_support()
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    file, (method, quality) = io.BytesIO(), _EFFORTS[effort]
    image.save(file, "WEBP", lossless=True, exact=keep_hidden, method=method, quality=quality)
    data = file.getvalue()
    return data[_RIFF.size :][: _RIFF.unpack_from(data)[-1]]


def decompress(stream: bytes) -> Image.Image:
    """RGBA, or RGB if the stream says that it is opaque. Check its declared size first."""
    _check_support()
    padded = stream + bytes(len(stream) % 2)
    head = _RIFF.pack(b"RIFF", len(padded) + _RIFF.size - 8, b"WEBP", b"VP8L", len(stream))
    try:
        image = WebPImagePlugin.WebPImageFile(io.BytesIO(head + padded))
        image.load()
    except (OSError, EOFError, SyntaxError) as error:
        raise damaged("an exact piece does not unpack") from error
    return image


def _check_support() -> None:
    if not WebPImagePlugin.SUPPORTED:
        raise TDNetError("this Pillow was built without WebP; install Pillow's wheel from PyPI.")
