"""This module reads IPTC's datasets, and the Photoshop resources that most formats wrap them in."""

import struct

from tdnet.images.metadata.pillow_info import IPTC_RESOURCE

JPEG_PREFIX = b"Photoshop 3.0\0"
_MARKER = 0x1C
_SIGNATURE = b"8BIM"


def read_datasets(iptc: bytes) -> list[tuple[tuple[int, int], bytes]] | None:
    """Each has its (record, number) and all its bytes. None means that they end in junk."""
    datasets, position = [], 0
    while position + 5 <= len(iptc) and iptc[position] == _MARKER:
        record, number, size = struct.unpack_from(">BBH", iptc, position + 1)
        start = position + 5
        if size & 0x8000:  # the rest counts the bytes of a longer size
            digits = iptc[start : start + (size & 0x7FFF)]
            start, size = start + len(digits), int.from_bytes(digits)
        datasets.append(((record, number), iptc[position : start + size]))
        position = start + size
    return None if iptc[position:].strip(b"\0") else datasets


def read_resources(block: bytes) -> dict[int, bytes]:
    resources, position = {}, 0
    while block.startswith(_SIGNATURE, position) and position + 12 <= len(block):
        number, name_size = struct.unpack_from(">HB", block, position + 4)
        start = position + 6 + _even(1 + name_size) + 4
        size = int.from_bytes(block[start - 4 : start])
        resources[number] = block[start : start + size]
        position = start + _even(size)
    return resources


def as_resource(iptc: bytes) -> bytes:
    head = _SIGNATURE + struct.pack(">HHI", IPTC_RESOURCE, 0, len(iptc))
    return head + iptc.ljust(_even(len(iptc)), b"\0")


def _even(size: int) -> int:
    return size + size % 2
