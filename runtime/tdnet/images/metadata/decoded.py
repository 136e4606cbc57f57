"""The `info` of a decoded picture, or of a region or preview of it."""

from typing import Any

from tdnet.bitstream.container import METADATA_PARTS, Container


def decoded_info(container: Container, size: tuple[int, int], shrunk: int = 1) -> dict[str, Any]:
    """`shrunk` is how many of the file's pixels, along a side, went into each of these."""
    if not container.parts.keys() & METADATA_PARTS:
        return {}
    from tdnet.images.metadata.pillow_info import to_info
    from tdnet.images.metadata.record import Metadata

    metadata = Metadata.stored_in(container)
    if size != (container.header.width, container.header.height):
        from tdnet.images.metadata.geometry import resized
        from tdnet.images.metadata.resolution import with_resolution

        metadata = resized(metadata, size)
        if (stated := metadata.resolution) and stated.per_inch and shrunk > 1:
            coarser = stated._replace(across=stated.across / shrunk, down=stated.down / shrunk)
            metadata = with_resolution(metadata, coarser)
    return to_info(metadata)
