"""Alpha is stored as a filtered and deflated plane, as WebP pieces, or as a grey .tdn file."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.container import Container, Part, unpack
from tdnet.bitstream.exact_layer import read_pieces
from tdnet.bitstream.fields import Packed, damaged
from tdnet.errors import TDNetError
from tdnet.limits import Limits


def pack_alpha(alpha: NDArray[Any]) -> Packed:
    """Filter n takes differences of the bits along the first n axes; the smallest result wins."""
    bits, candidates = alpha.view(f"u{alpha.itemsize}"), []
    for count in range(3):
        if count:
            bits = np.diff(bits, axis=count - 1, prepend=bits.dtype.type(0))
        by_byte = np.ascontiguousarray(bits, f"<u{bits.itemsize}").reshape(-1, 1).view(np.uint8).T
        candidates.append(Packed.of(bytes([count]) + by_byte.tobytes()))
    return min(candidates, key=lambda packed: len(packed.data))


def unpack_alpha(packed: Packed, width: int, height: int, own: np.dtype[Any]) -> NDArray[Any]:
    """It has bytes, or the picture's `own` type."""
    content = packed.unpack()
    if content[0] > 2:
        raise damaged("its alpha has an unknown filter")
    by_byte = np.frombuffer(content, np.uint8, offset=1).reshape(-1, height * width)
    if len(by_byte) not in (1, own.itemsize):
        raise damaged("its alpha has the wrong size")
    bits = np.ascontiguousarray(by_byte.T).view(f"<u{len(by_byte)}").reshape(height, width)
    for axis in range(content[0]):
        bits = np.cumsum(bits, axis=axis, dtype=bits.dtype)
    return bits if len(by_byte) == 1 else bits.view(own)


def lossy_alpha(container: Container, limits: Limits) -> Container:
    """It may have no alpha of its own, so files cannot nest any deeper."""
    try:
        inner = unpack(container.parts[Part.LOSSY_ALPHA].data, limits)
    except TDNetError as error:
        raise damaged("its alpha is not a picture") from error
    found, outer = inner.header, container.header
    fits = (found.width, found.height, found.model_id) == (
        outer.width,
        outer.height,
        outer.model_id,
    )
    if not (fits and found.grey) or inner.has_alpha or inner.parts.keys() & {Part.MODE, Part.DEPTH}:
        raise damaged("its alpha does not suit it")
    return inner


def check_alpha(container: Container, limits: Limits) -> None:
    """It checks as far as that needs no decoding."""
    if Part.WEBP_ALPHA in container.parts:
        read_pieces(container, Part.WEBP_ALPHA)
    if Part.LOSSY_ALPHA in container.parts:
        inner = lossy_alpha(container, limits)
        if Part.EXACT in inner.parts:
            read_pieces(inner, Part.EXACT)
