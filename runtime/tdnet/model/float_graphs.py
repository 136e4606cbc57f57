"""Each graph has a twin for deep pictures, whose `image` is float32 from 0 to 1.

The twin has the same weights, so an engine folder stores only the rest of its ONNX file. Three
numbers come first: where the weights go in, and their start and size in the graph's own file.
"""

import struct
from typing import Any

import numpy as np

SUFFIX = ".float"  # of a twin's name, and of its file
_SPLICE = struct.Struct("<III")


def graph_for(name: str, pixels: np.dtype[Any]) -> str:
    return name if pixels == np.uint8 else name + SUFFIX


def without_weights(twin: bytes, graph: bytes, weights: bytes) -> bytes:
    before, _, after = twin.partition(weights)
    return _SPLICE.pack(twin.index(weights), graph.index(weights), len(weights)) + before + after


def with_weights(stored: bytes, graph: bytes) -> bytes:
    (place, start, size), rest = _SPLICE.unpack_from(stored), stored[_SPLICE.size :]
    return rest[:place] + graph[start : start + size] + rest[place:]
