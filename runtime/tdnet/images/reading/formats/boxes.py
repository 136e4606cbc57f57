"""This module walks the nested boxes of AVIF, HEIF, JPEG 2000 and JPEG XL files."""

import struct
from collections.abc import Iterator


def boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Each box has a kind and a content."""
    while len(data) >= 8:
        size, kind = struct.unpack_from(">I4s", data)
        start = 8
        if size == 1:
            start, size = 16, int.from_bytes(data[8:16])
        size = size or len(data)
        if size < start:
            return
        yield kind, data[start:size]
        data = data[size:]


def child(data: memoryview, kind: bytes) -> memoryview:
    """The result is empty if there is no such box."""
    return next((content for name, content in boxes(data) if name == kind), memoryview(b""))
