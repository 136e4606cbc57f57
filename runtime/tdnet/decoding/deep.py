"""A deep picture's decoded signal becomes its own values here, or bytes for a screen."""

import numpy as np

from tdnet.bitstream.container import Container
from tdnet.bitstream.depth import Depth, Marks, stored_marks
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.images.deep.showing import shown_marks, write_shown
from tdnet.images.deep.values import alpha_in_own_type, write_values
from tdnet.images.pixels import BYTES, Pixels, bands
from tdnet.images.planes import Planes
from tdnet.support import timing
from tdnet.support.threads import Workers


def finish(
    coded: Pixels,
    depth: Depth,
    marks: Marks | None,
    full_depth: bool,
    into: Planes,
    workers: Workers,
) -> None:
    """`coded` is the signal, or the bytes of a file with an exact layer, perhaps with its alpha."""
    count = 1 if coded.shape[2] < 3 else 3
    result = into.to_host() if into.gpu is None else np.empty(into.shape, into.dtype)
    colours = result[..., :count]

    def finish_band(rows: slice) -> None:
        signal = coded[rows, :, :count] / np.float32(255) if coded.dtype == BYTES else coded[rows]
        (write_values if full_depth else write_shown)(signal, depth, colours[rows])

    with timing.stage("assemble"):
        workers.map(finish_band, list(bands(coded)))
        if marks is not None and full_depth:
            colours[marks.where] = marks.values
        elif marks is not None:
            colours[marks.where] = shown_marks(marks.values, depth, colours[marks.where])
        if coded.shape[2] > count:
            result[..., -1] = (
                alpha_in_own_type(coded[..., -1], depth) if full_depth else coded[..., -1]
            )
        if into.gpu is not None:
            into.write(result)


def marks_within(container: Container, depth: Depth, box: Box, preview: bool) -> Marks | None:
    """A preview has those of each position's first pixel."""
    marks = stored_marks(container, depth)
    if marks is None:
        return None
    (where, values), (rows, columns) = marks, box.within(container.header.whole)
    step = STRIDE if preview else 1
    area = slice(rows.start, rows.stop, step), slice(columns.start, columns.stop, step)
    if len(values) > 1:
        is_inside = np.zeros_like(where)
        is_inside[area] = True
        values = values[is_inside[where]]
    return Marks(where[area], values)
