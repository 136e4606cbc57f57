"""A layer's WebP pieces are coded a few at a time, so that memory stays bounded."""

from collections.abc import Callable, Sequence

import numpy as np

from tdnet.bitstream import webp
from tdnet.bitstream.exact_layer import Piece, cut, pack_pieces
from tdnet.bitstream.fields import Packed
from tdnet.bitstream.tiling import Box
from tdnet.exact.neighbours import as_colours
from tdnet.images.pixels import Pixels
from tdnet.support import timing
from tdnet.support.threads import Workers

_AT_ONCE = 2  # libwebp takes about 200 MB for a large piece
# WebP copies repeated letters only within a piece. With nothing to copy, smaller pieces cost no
# more, and a region needs less of them.
_SIDE_FOR_GRAPHICS, _SIDE = 2048, 1024
_SIDE_FOR_SCREENS = 2896  # a 4K screen stays whole, which saves 3 % of its lossless file

Content = tuple[Pixels, Pixels | None]  # a piece's pixels, and their opacity unless it holds all


def piece_boxes(width: int, height: int, has_graphics: bool, lossless: bool = False) -> list[Box]:
    if has_graphics and lossless and width * height <= _SIDE_FOR_SCREENS**2:
        return cut(width, height, _SIDE_FOR_SCREENS)
    return cut(width, height, _SIDE_FOR_GRAPHICS if has_graphics else _SIDE)


def code_pieces(
    boxes: Sequence[Box],
    content_of: Callable[[Box], Content],
    effort: int,
    workers: Workers,
    keep_hidden: bool = True,
) -> Packed:
    def code(box: Box) -> Piece:
        pixels, opacity = content_of(box)
        count = box.width * box.height if opacity is None else int(np.count_nonzero(opacity))
        if opacity is not None and count < opacity.size:
            pixels = with_alpha(pixels, opacity)
        return Piece(box, count, webp.compress(pixels, effort, keep_hidden) if count else b"")

    with timing.stage("exact"):
        batches = [boxes[first : first + _AT_ONCE] for first in range(0, len(boxes), _AT_ONCE)]
        return pack_pieces([piece for batch in batches for piece in workers.map(code, batch)])


def with_alpha(pixels: Pixels, alpha: Pixels) -> Pixels:
    """It gives RGBA. What is fully transparent becomes black, which costs least and hides it."""
    colours = as_colours(pixels)
    colours |= alpha.astype(np.uint32) << 24
    colours *= alpha > 0
    return colours.astype("<u4", copy=False)[..., None].view(np.uint8)
