"""imagecodecs writes a deep AVIF with no profile or metadata, so this module adds those boxes."""

import struct
from collections.abc import Mapping
from typing import Any

import imagecodecs
from numpy.typing import NDArray

from tdnet.bitstream.depth import NIT, UNSPECIFIED, LightLevels
from tdnet.images.colour.spaces import SRGB_TRANSFER, Cicp
from tdnet.images.metadata.pillow_info import EXIF_PREFIX
from tdnet.images.reading.formats.boxes import boxes, child

_QUALITY, _SPEED = 95, 6
_BT601, _BT709, _BT2020 = 6, 1, 9  # as a matrix, and as primaries
_FULL = bytes(4)  # a box's version and flags
_PLACE = struct.Struct(">HHHII")  # libavif's: an item, 0, its one extent, and where that lies
_MAIN_ITEM = 1


def avif_file(
    values: NDArray[Any],
    bits: int,
    cicp: Cicp | None,
    profile: bytes,
    levels: LightLevels,
    options: Mapping[str, Any],
) -> bytes:
    cicp = cicp or (Cicp(UNSPECIFIED, UNSPECIFIED) if profile else Cicp(_BT709, SRGB_TRANSFER))
    bare = imagecodecs.avif_encode(
        values,
        options.get("quality", _QUALITY),
        speed=_SPEED,
        bitspersample=bits,
        pixelformat="yuv444",
        primaries=cicp.primaries,
        transfer=cicp.transfer,
        matrix=_BT2020 if cicp.primaries == _BT2020 else _BT601,
    )
    items = {}
    if exif := options.get("exif"):
        items[b"Exif\0"] = bytes(4) + exif.removeprefix(EXIF_PREFIX)
    if packet := options.get("xmp"):
        items[b"mime\0application/rdf+xml\0"] = packet
    properties = [box(b"colr", b"prof", profile)] if profile else []
    if any(display := levels.display):  # its colours are green, blue and red
        numbers = *display[2:6], *display[:2], *display[6:]
        properties.append(box(b"mdcv", struct.pack(">8H2I", *numbers)))
    if any(levels.content):
        nits = (min(round(level / NIT), 0xFFFF) for level in levels.content)
        properties.append(box(b"clli", struct.pack(">2H", *nits)))
    return _with_boxes(memoryview(bare), properties, items)


def box(kind: bytes, *contents: bytes | memoryview) -> bytes:
    content = b"".join(contents)
    return struct.pack(">I4s", 8 + len(content), kind) + content


def _with_boxes(bare: memoryview, properties: list[bytes], items: Mapping[bytes, bytes]) -> bytes:
    """`items` has the content of each, by its type and name."""
    meta = {kind: bytes(content) for kind, content in boxes(child(bare, b"meta")[len(_FULL) :])}
    contents = {
        number: bytes(bare[start : start + size])
        for number, _, _, start, size in _PLACE.iter_unpack(meta[b"iloc"][8:])
    }
    for number, (name, content) in enumerate(items.items(), len(contents) + 1):
        contents[number] = content
        entry = box(b"infe", struct.pack(">B3xHH", 2, number, 0), name)
        meta[b"iinf"] = _FULL + struct.pack(">H", number) + meta[b"iinf"][6:] + entry
        link = box(b"cdsc", struct.pack(">3H", number, 1, _MAIN_ITEM))
        meta[b"iref"] = meta.get(b"iref", _FULL) + link
    for added in properties:
        meta[b"iprp"] = _with_property(memoryview(meta[b"iprp"]), added)

    def head(start: int) -> bytes:
        meta[b"iloc"] = meta[b"iloc"][:6] + struct.pack(">H", len(contents))
        for number, content in contents.items():
            meta[b"iloc"] += _PLACE.pack(number, 0, 1, start, len(content))
            start += len(content)
        described = box(b"meta", _FULL, *(box(*pair) for pair in meta.items()))
        return box(b"ftyp", child(bare, b"ftyp")) + described

    return head(len(head(0) + box(b"mdat"))) + box(b"mdat", *contents.values())


def _with_property(properties: memoryview, added: bytes) -> bytes:
    """The main item comes first in the table, with a count and then a byte for each property."""
    listed, table = child(properties, b"ipco"), bytearray(child(properties, b"ipma"))
    table.insert(11 + table[10], len(list(boxes(listed))) + 1)
    table[10] += 1
    return box(b"ipco", listed, added) + box(b"ipma", bytes(table))
