"""The parts that hold alpha: a filtered and deflated plane, WebP pieces, or a grey .tdn file."""

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.container import Container, Part, unpack
from tdnet.bitstream.exact_layer import read_pieces
from tdnet.bitstream.fields import Packed, damaged
from tdnet.errors import TDNetError
from tdnet.limits import Limits


def pack_alpha(alpha: NDArray[np.uint8]) -> Packed:
    """Filter n takes differences modulo 256 along the first n axes; the smallest result wins."""
    candidates = [Packed.of(b"\0" + alpha.tobytes())]
    for axis in (0, 1):
        alpha = np.diff(alpha, axis=axis, prepend=np.uint8(0))
        candidates.append(Packed.of(bytes([axis + 1]) + alpha.tobytes()))
    return min(candidates, key=lambda packed: len(packed.data))


def unpack_alpha(packed: Packed, width: int, height: int) -> NDArray[np.uint8]:
    content = packed.unpack()
    if content[0] > 2:
        raise damaged("its alpha has an unknown filter")
    alpha = np.frombuffer(content, np.uint8, offset=1).reshape(height, width)
    for axis in range(content[0]):
        alpha = np.cumsum(alpha, axis=axis, dtype=np.uint8)
    return alpha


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
    if not (fits and found.grey) or inner.has_alpha or Part.MODE in inner.parts:
        raise damaged("its alpha does not suit it")
    return inner


def check_alpha(container: Container, limits: Limits) -> None:
    """As far as that needs no decoding."""
    if Part.WEBP_ALPHA in container.parts:
        read_pieces(container, Part.WEBP_ALPHA)
    if Part.LOSSY_ALPHA in container.parts:
        inner = lossy_alpha(container, limits)
        if Part.EXACT in inner.parts:
            read_pieces(inner, Part.EXACT)
