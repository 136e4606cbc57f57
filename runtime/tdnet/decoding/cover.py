"""A few boxes cover a mask, so that the decoder can skip what lies under exact pixels."""

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import Box

_LEAST_GAP = 5  # positions; the synthesis of each box begins with about four rows of margin
_MOST_DEPTH = 4


def covering_boxes(mask: NDArray[np.bool_], depth: int = _MOST_DEPTH) -> list[Box]:
    """They do not overlap. It cuts along empty rows, then along empty columns, and so on."""
    boxes = []
    for top, bottom in _spans(np.flatnonzero(mask.any(axis=1))):
        band = mask[top:bottom]
        spans = _spans(np.flatnonzero(band.any(axis=0)))
        for left, right in spans:
            if depth > 1 and len(spans) > 1:
                boxes += [
                    box.moved(left, top) for box in covering_boxes(band[:, left:right], depth - 1)
                ]
            else:
                boxes.append(Box(left, top, right, bottom))
    return boxes


def _spans(places: NDArray[np.intp]) -> list[tuple[int, int]]:
    runs = np.split(places, 1 + np.flatnonzero(np.diff(places) > _LEAST_GAP))
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]
