"""This module reads the boxes of a JPEG 2000 file, and the samples that Pillow would misread."""

import struct
from typing import IO

import numpy as np
from PIL import Image

from tdnet.images.reading.formats.boxes import boxes, child
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.refusals import many_bands, misread
from tdnet.images.reading.samples import Samples

_UUIDS = {bytes.fromhex("be7acfcb97a942e89c71999491e3afac"): "xmp", b"JpgTiffExif->JP2": "exif"}
_GEOTIFF_UUID = bytes.fromhex("b14bf8bd")  # how it starts; a map's fourth band is infrared
_BY_NUMBER, _BY_PROFILE = 1, (2, 3)  # the ways to state a colour space
_CMYK, _SRGB, _GREY, _YCC = 12, 16, 17, 18
_ALPHA, _PREMULTIPLIED = 1, 2
_SIGNED = 0x80


def add_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    data, _ = _file_and_stream(file)
    facts.bits = stored_bits(file)
    colour = child(child(data, b"jp2h"), b"colr")
    if colour and colour[0] in _BY_PROFILE:
        facts.info.setdefault("icc_profile", bytes(colour[3:]))
    for kind, content in boxes(data):
        if kind == b"uuid" and (key := _UUIDS.get(bytes(content[:16]))):
            facts.info.setdefault(key, bytes(content[16:]))
        elif kind in (b"uuid", b"xml "):
            facts.lost_metadata.append(f"{kind.decode().strip()} box")


def stored_bits(file: IO[bytes]) -> int:
    """They are those of the first component, in the SIZ segment."""
    return int.from_bytes(_file_and_stream(file)[1][42:43]) % _SIGNED + 1


def stored_samples(image: Image.Image, file: IO[bytes]) -> Samples | None:
    """Pillow reads only unsigned bytes rightly. Deep white, for one, comes out black."""
    data, stream = _file_and_stream(file)
    header, count = child(data, b"jp2h"), int.from_bytes(stream[40:42])
    layouts = set(struct.iter_unpack("3B", stream[42 : 42 + 3 * count]))
    colour = child(header, b"colr")
    space = int.from_bytes(colour[3:7]) if colour and colour[0] == _BY_NUMBER else None
    mode = "CMYK" if space == _CMYK else "L" if space == _GREY or count < 3 else "RGB"
    roles = sorted(struct.iter_unpack(">3H", child(header, b"cdef")[2:]))
    is_map = any(kind == b"uuid" and box[:4] == _GEOTIFF_UUID for kind, box in boxes(data))
    extra = [role for _, role, _ in roles[len(mode) :]] if roles or is_map else [_ALPHA]
    if child(header, b"pclr"):
        raise misread("JPEG 2000 with a palette")
    if count > len(mode) + (extra in ([_ALPHA], [_PREMULTIPLIED])):
        raise many_bands("JPEG 2000", count)
    if len(layouts) != 1 or next(iter(layouts))[1:] != (1, 1):
        raise misread("JPEG 2000 with subsampled or unequal channels")
    if any(place != number + 1 for number, _, place in roles[: len(mode)]):
        raise misread("JPEG 2000 with its channels in another order")
    depth = layouts.pop()[0]
    is_plain = depth == 7 and extra != [_PREMULTIPLIED]
    if space not in (None, _SRGB, _GREY, *((_CMYK, _YCC) if is_plain else ())):
        raise misread(f"JPEG 2000 in the colour space {space}")
    if is_plain:
        return None
    from imagecodecs import jpeg2k_decode

    planes = np.atleast_3d(jpeg2k_decode(bytes(data or stream), planar=False))
    alpha, bits = planes[..., -1] if count > len(mode) else None, depth % _SIGNED + 1
    colours = planes[..., : len(mode)]
    return Samples(mode, colours, alpha, bits, bits, premultiplied=extra == [_PREMULTIPLIED])


def _file_and_stream(file: IO[bytes]) -> tuple[memoryview, memoryview]:
    """The first is empty if the file is a bare codestream."""
    file.seek(0)
    data = memoryview(file.read())
    return (data[:0], data) if bytes(data[:2]) == b"\xff\x4f" else (data, child(data, b"jp2c"))
