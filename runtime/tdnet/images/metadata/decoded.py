"""This module makes the `info` of a decoded picture, or of a region or preview of it."""

from typing import Any

from PIL import Image

from tdnet.bitstream.container import METADATA_PARTS, Container, Part
from tdnet.limits import DEFAULT_LIMITS, Limits

ORIGINAL_SIZE = "_original_size"  # an attribute of an image, which its copies do not inherit
HAS_GAIN_MAP = "_has_gain_map"  # another, since the image does not hold the map itself


def describe(
    image: Image.Image,
    container: Container,
    shrunk: int = 1,
    origin: tuple[int, int] = (0, 0),
    limits: Limits = DEFAULT_LIMITS,
) -> None:
    """A decoded image gets its metadata, and a mark by which `encode` tells it from a copy."""
    image.info.update(decoded_info(container, image.size, shrunk, origin, limits).items())
    setattr(image, ORIGINAL_SIZE, (container.header.width, container.header.height))
    setattr(image, HAS_GAIN_MAP, Part.GAIN_MAP in container.parts)


def decoded_info(
    container: Container,
    size: tuple[int, int],
    shrunk: int = 1,
    origin: tuple[int, int] = (0, 0),
    limits: Limits = DEFAULT_LIMITS,
) -> dict[str, Any]:
    """The pixels start at `origin` in the file's, of which `shrunk` along a side went into each."""
    if not container.parts.keys() & METADATA_PARTS:
        return {}
    from tdnet.images.metadata.pillow_info import to_info
    from tdnet.images.metadata.record import Metadata

    metadata = Metadata.stored_in(container, limits)
    if size != (whole := (container.header.width, container.header.height)):
        from tdnet.images.metadata.geometry import of_a_part
        from tdnet.images.metadata.move import Move

        metadata = of_a_part(metadata, Move(whole, size, origin=origin, shrunk=(shrunk, shrunk)))
    return to_info(metadata)
