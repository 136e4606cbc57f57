"""These types hold a tile's bytes. Plain bytes always stand for a whole stream."""

from typing import Self


class TileStream(bytes):
    """The stream is whole, and its first `head_size` bytes are enough to parse the means."""

    head_size: int

    def __new__(cls, data: bytes, head_size: int = 0) -> Self:
        stream = super().__new__(cls, data)
        stream.head_size = head_size
        return stream


class MeansStream(bytes):
    """Only the means are parsed from this. With a `scale` above 1 it is a sketch of them."""

    scale: int

    def __new__(cls, data: bytes = b"", scale: int = 1) -> Self:
        stream = super().__new__(cls, data)
        stream.scale = scale
        return stream


def head_size(stream: bytes) -> int:
    return stream.head_size if isinstance(stream, TileStream) else len(stream)


def means_scale(stream: bytes, means_only: bool) -> int:
    """For the native code, 0 asks for the whole tile."""
    return stream.scale if isinstance(stream, MeansStream) else int(means_only)
