"""These lossless WebP streams are bare, without the RIFF file that Pillow wants around them."""

import io
import struct

import numpy as np
from numpy.typing import NDArray
from PIL import Image, WebPImagePlugin

from tdnet.bitstream.fields import damaged

# "RIFF", the size of the rest, "WEBP", "VP8L", the stream's size
_RIFF = struct.Struct("<4sI4s4sI")
_SIDES = 1 << 14  # a stream begins with its signature, then its width and height less 1
_OPAQUE = 0xFF000000  # the least RGBA, as one number, whose alpha is 255
# libwebp's method and quality. The first pair is Pillow's default.
_EFFORTS = {1: (4, 80), 2: (5, 90), 3: (6, 99)}


def compress(pixels: NDArray[np.uint8], effort: int = 1, keep_hidden: bool = True) -> bytes:
    """`pixels` is (height, width, 1 to 4): grey or RGB, then perhaps alpha.

    Without `keep_hidden`, WebP gives fully transparent pixels the colours that cost it least.
    """
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    file, (method, quality) = io.BytesIO(), _EFFORTS[effort]
    image.save(file, "WEBP", lossless=True, exact=keep_hidden, method=method, quality=quality)
    data = file.getvalue()
    return data[_RIFF.size :][: _RIFF.unpack_from(data)[-1]]


def decompress(stream: bytes) -> NDArray[np.uint8]:
    """The result is (height, width, 4), and may be read-only. The caller checks the size first."""
    padded = stream + bytes(len(stream) % 2)
    head = _RIFF.pack(b"RIFF", len(padded) + _RIFF.size - 8, b"WEBP", b"VP8L", len(stream))
    try:
        image = WebPImagePlugin.WebPImageFile(io.BytesIO(head + padded))
        frame = image._decoder.get_next()  # `load` would copy these bytes twice more
    except (OSError, EOFError, SyntaxError):
        frame = None
    if frame is None:
        # libwebp fails alike when it lacks memory for three copies. Then this says so.
        sides = int.from_bytes(stream[1:5], "little")
        np.empty((3, sides % _SIDES + 1, sides // _SIDES % _SIDES + 1, 4), np.uint8)
        raise damaged("an exact piece does not unpack")
    rgba = np.frombuffer(frame[0], np.uint8).reshape(image.height, image.width, 4)
    if image.mode == "RGB" and rgba.view("<u4").min() < _OPAQUE:  # it says that it is opaque
        rgba = rgba.copy()
        rgba[..., 3] = 255
    return rgba
