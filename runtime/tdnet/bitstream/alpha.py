"""Alpha, kept losslessly: a filter byte and the filtered plane, deflated."""

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.container import Packed, damaged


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
