"""This module steers Pillow's readers of BMP, ICO and TGA round the variants that they misread."""

import struct
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, ImagePalette

from tdnet.errors import notify
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.refusals import misread
from tdnet.images.reading.samples import Samples, samples_of
from tdnet.limits import Limits

_FILE_HEADER, _LONGEST_HEADER = 14, 124
_PLAIN, _BIT_FIELDS = 0, 3
_TGA_PREMULTIPLIED = b"\4"


def add_bmp_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    """Headers of versions 4 and 5 can name a colour space."""
    start = _FILE_HEADER if image.format == "BMP" else 0
    file.seek(start)
    header = file.read(_LONGEST_HEADER)
    size, space = int.from_bytes(header[:4], "little"), header[56:60][::-1]
    if size >= 124 and space == b"MBED":
        offset, length = struct.unpack_from("<II", header, 112)
        file.seek(start + offset)
        facts.add("icc_profile", file.read()[:length])
    elif size >= 108 and space == b"LINK":
        notify("its colour profile is in another file, and sRGB was assumed.")
    elif size >= 108 and space == bytes(4):
        corners = np.frombuffer(header, "<i4", 9, 60).reshape(3, 3) / 2**30  # XYZ of each
        gamma = struct.unpack_from("<I", header, 100)[0] / 2**16
        if gamma and (corners.sum(axis=1) > 0).all():
            points = corners[:, :2] / corners.sum(axis=1, keepdims=True)
            facts.add("chromaticity", (0.3127, 0.3290, *points.ravel().tolist()))
            facts.add("gamma", 1 / gamma)


def bmp_samples(image: Any, file: IO[bytes]) -> Samples:
    file.seek(_FILE_HEADER)
    header = file.read(_LONGEST_HEADER)
    size = int.from_bytes(header[:4], "little")
    bits, packing = struct.unpack_from("<HI", header, 14) if size > 12 else (header[10], _PLAIN)
    has_alpha_mask = size >= 56 and size != 64 and any(header[52:56])
    if has_alpha_mask and packing == _BIT_FIELDS and bits != 32:
        raise misread(f"BMP with alpha in pixels of {bits} bits")
    if (image.mode, bits) in (("1", 4), ("1", 8), ("L", 4)):  # it takes the indices for levels
        levels = np.array([0, 255] if image.mode == "1" else range(16), np.uint8)
        image.palette = ImagePalette.raw("RGB", levels.repeat(3).tobytes())
        _read_as(image, "P", "P" if bits == 8 else "P;4")
    if bits == 32 and packing == _PLAIN:
        _read_as(image, "RGBA", "BGRA")
    samples = _without_blank_alpha(samples_of(image, None))
    if packing != _PLAIN or has_alpha_mask or samples.alpha is None:
        return samples
    if samples.alpha.min() < 255:  # screenshots have any bytes there, so viewers ignore them
        notify("the spare byte of its pixels, which some programs take for alpha, was left out.")
    return replace(samples, alpha=None)


def add_tga_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    facts.add("comment", facts.info.get("id_section", b"").rstrip(b"\0"))


def tga_samples(image: Image.Image, file: IO[bytes]) -> Samples:
    file.seek(0)
    data = file.read()
    samples = _without_blank_alpha(samples_of(image, None))
    has_one_bit = data[16 if image.mode == "RGBA" else 7] == 16 and image.mode != "LA"
    if has_one_bit and samples.alpha is not None:
        if data[17] % 16 and samples.alpha.min() < 255:  # readers differ on which value is opaque
            raise misread("TGA with one bit of alpha")
        return replace(samples, alpha=None, own=None)
    extension = int.from_bytes(data[-26:-22], "little") if data.endswith(b"XFILE.\0") else 0
    if extension and data[extension + 494 : extension + 495] == _TGA_PREMULTIPLIED:
        return replace(samples, premultiplied=samples.alpha is not None, own=None)
    return samples


def best_icon(file: IO[bytes], limits: Limits) -> tuple[bytes | Image.Image, int]:
    """The largest and deepest icon comes as a PNG's bytes or an image, with the count of sizes.

    Pillow would take the one with the fewest colours, and trust the directory for its depth.
    """
    from PIL.IcoImagePlugin import IcoFile

    file.seek(0)
    icons = IcoFile(file)
    count, best = len(icons.sizes()), max(icons.entry, key=lambda one: (one.square, one.bpp or 8))
    file.seek(best.offset)
    content = file.read()
    if content.startswith(b"\x89PNG"):
        return content, count
    width, heights, _, bits, _, colours = struct.unpack_from("<4xiiHHI12xI", content)
    limits.check_size(width, heights // 2)  # the mask lies below the colours
    if bits > 1 and colours in (1, 2):
        raise misread(f"{bits}-bit ICO with a palette of {colours}")
    icons.entry = [best._replace(bpp=bits), best._replace(bpp=1)]
    image = icons.frame(0)
    if bits == 32 and image.getbbox() is None:  # older icons leave alpha blank, and use the mask
        image = icons.frame(1)
    return image, count


def _read_as(image: Any, mode: str, raw_mode: str) -> None:
    image._mode = mode
    image.tile = [tile._replace(args=(raw_mode, *tile.args[1:])) for tile in image.tile]


def _without_blank_alpha(samples: Samples) -> Samples:
    """Many writers leave alpha at zero throughout, and viewers then show the colours."""
    is_blank = samples.alpha is not None and not samples.alpha.any()
    return replace(samples, alpha=None, own=None) if is_blank else samples
