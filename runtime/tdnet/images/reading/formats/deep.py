"""Pillow narrows deep colour to 8 bits, so these readers take its place for such files."""

import logging
import re
import struct
import zlib
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tdnet.images.reading.formats import heif, jpeg2000, jxl, others, png_chunks
from tdnet.images.reading.samples import Samples, alpha_from_key

_PNG_DEPTH, _PNG_GREY = 24, 0  # where its header states the bits, and then the type of colour
_PNG_END = struct.pack(">I4sI", 0, b"IEND", zlib.crc32(b"IEND"))

# Without a handler, libpng's remark on every interlaced file would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def is_deep(image: Image.Image, file: IO[bytes]) -> bool:
    """It is so only if Pillow's samples will not do, and one of these readers has better."""
    return image.format in _READERS and _READERS[image.format][0](image, file) > 8


def deep_samples(image: Image.Image, file: IO[bytes]) -> Samples:
    """They are those of the image's frame in its file."""
    bits_of, read = _READERS[image.format]
    return read(image, file, bits_of(image, file))


def _samples(planes: NDArray[Any], bits: int, premultiplied: bool = False) -> Samples:
    planes = np.atleast_3d(planes)
    count = 1 if planes.shape[2] < 3 else 3
    alpha = planes[..., count] if planes.shape[2] > count else None
    mode = "L" if count == 1 else "RGB"
    return Samples(mode, planes[..., :count], alpha, bits, bits, premultiplied=premultiplied)


def _content(file: IO[bytes]) -> bytes:
    file.seek(0)
    return file.read()


def _png_bits(image: Image.Image, file: IO[bytes]) -> int:
    file.seek(_PNG_DEPTH)
    bits, colour_type = file.read(2).ljust(2, b"\0")
    return 8 if colour_type == _PNG_GREY or getattr(image, "is_animated", False) else bits


def _png(image: Image.Image, file: IO[bytes], bits: int) -> Samples:
    from imagecodecs import png_decode

    # Without the other chunks, libpng has nothing to apply or to complain of.
    chunks = [c.whole for c in png_chunks.chunks_of(file) if c.kind in (b"IHDR", b"IDAT")]
    data = b"".join([png_chunks.SIGNATURE, *chunks, _PNG_END])
    count = png_chunks.CHANNELS.get(int.from_bytes(data[_PNG_DEPTH + 1 : _PNG_DEPTH + 2]), 0)
    planes = np.empty((image.height, image.width, count), np.uint16)
    try:
        png_decode(data, out=planes)
    except RuntimeError:  # imagecodecs then keeps its hold on the array for good
        planes.resize(0, refcheck=False)
        raise
    key = alpha_from_key(planes, image.info.get("transparency")) if planes.shape[2] == 3 else None
    return _samples(planes, bits) if key is None else Samples("RGB", planes, key, bits, bits)


def _avif(image: Image.Image, file: IO[bytes], bits: int) -> Samples:
    from imagecodecs import avif_decode

    return _samples(avif_decode(_content(file), image.tell()), bits)


def _heif(image: Image.Image, file: IO[bytes], bits: int) -> Samples:
    from pillow_heif import open_heif

    picture = open_heif(_content(file), convert_hdr_to_8bit=False, hdr_to_16bit=False)[image.tell()]
    return _samples(np.array(picture), bits, picture.premultiplied_alpha)


def _jpeg2000(image: Image.Image, file: IO[bytes], bits: int) -> Samples:
    samples = jpeg2000.stored_samples(image, file)
    assert samples is not None
    return samples


def _jxl_bits(image: Image.Image, file: IO[bytes]) -> int:
    header = jxl.header_of(file)
    return 8 if any(header.roles) else header.bits  # imagecodecs takes no extra channel but alpha


def _jxl(image: Image.Image, file: IO[bytes], bits: int) -> Samples:
    from imagecodecs import jpegxl_decode

    planes = jpegxl_decode(_content(file))
    bits = 8 * planes.itemsize if planes.dtype.kind == "f" else bits
    return _samples(planes, bits, jxl.header_of(file).is_premultiplied)


def _pnm(image: Image.Image, file: IO[bytes], bits: int) -> Samples:
    kind, top, start = others.pnm_header(file)
    shape, body = (image.height, image.width, len(image.getbands())), _content(file)[start:]
    if kind in (b"P5", b"P6"):
        values = np.frombuffer(body, ">u2", int(np.prod(shape)))
    else:
        values = np.array(re.sub(rb"#[^\r\n]*", b"", body).split()[: np.prod(shape)], int)
    values = values.clip(0, top).reshape(shape)
    if top != 2**bits - 1:  # no other format can state such a white
        values, bits = np.rint(values * (0xFFFF / top)), 16
    return _samples(values.astype(np.uint16), bits)


_Bits = Callable[[Image.Image, IO[bytes]], int]
_Read = Callable[[Image.Image, IO[bytes], int], Samples]
_READERS: dict[str | None, tuple[_Bits, _Read]] = {
    "AVIF": (lambda _, file: heif.av1_bits(memoryview(_content(file))), _avif),
    "HEIF": (lambda image, _: image.info.get("bit_depth", 8), _heif),
    "JPEG2000": (lambda _, file: jpeg2000.stored_bits(file), _jpeg2000),
    "JXL": (_jxl_bits, _jxl),
    "PNG": (_png_bits, _png),
    "PPM": (lambda _, file: others.pnm_header(file)[1].bit_length(), _pnm),
}
