"""An overlay is what a layer of WebP pieces holds of one box of a picture."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tdnet.bitstream import webp
from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.exact_layer import Piece, read_pieces
from tdnet.bitstream.fields import damaged
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.decoding.cover import covering_boxes
from tdnet.images.pixels import Pixels
from tdnet.images.planes import Planes
from tdnet.support import timing
from tdnet.support.threads import Workers
from tdnet_kernels import _native

_PIECES_AT_ONCE = 4


class Overlay:
    def __init__(
        self, container: Container, kind: Part, box: Box, preview: bool, workers: Workers
    ) -> None:
        self._box, self._preview, self._workers = box, preview, workers
        self._alpha_is_mask = kind != Part.EXACT or not container.header.exact_alpha
        near = [p for p in read_pieces(container, kind) if not p.box.overlap(box).is_empty]
        self.is_full = all(piece.is_full for piece in near)
        self._pieces = [piece for piece in near if piece.held]
        self._kept: list[tuple[Piece, Pixels, NDArray[np.bool_]]] = []

    def boxes_seen_through(self, area: Box, window: Box) -> list[Box] | None:
        """These positions of the window cover all that is not opaque in `area`.

        To tell, the pieces are decoded early and kept. If they are too many, this gives None.
        """
        if self._preview or len(self._pieces) > _PIECES_AT_ONCE:
            return None
        frame, origin = area.to_positions(), window.to_positions()
        shown = np.ones((frame.height, frame.width), bool)
        with timing.stage("exact"):
            self._kept = list(self._decoded())
            for piece, _, see_through in self._kept:
                own = piece.box.to_positions()
                if not (shared := own.overlap(frame)).is_empty:
                    shown[shared.within(frame)] = see_through[shared.within(own)]
            corner = frame.left - origin.left, frame.top - origin.top
            return [box.moved(*corner) for box in covering_boxes(shown)]

    def lay_on(self, planes: Planes) -> None:
        """The planes cover the box."""
        frame = self._box.to_positions() if self._preview else self._box
        with timing.stage("exact"):
            for piece, rgba, _ in self._kept or self._decoded():
                own = piece.box.to_positions() if self._preview else piece.box
                shared = own.overlap(frame)
                rgba = (reduced(rgba) if self._preview else rgba)[shared.within(own)]
                target, count = planes[shared.within(frame)], planes.shape[2]
                if self._alpha_is_mask:
                    target.lay_over(rgba)
                else:  # grey is held as green
                    target.write((rgba if count > 2 else rgba[..., 1::2])[..., :count])

    def _decoded(self) -> Iterator[tuple[Piece, Pixels, NDArray[np.bool_]]]:
        at_once = min(self._workers.available, _PIECES_AT_ONCE)
        for first in range(0, len(self._pieces), at_once):
            yield from self._workers.map(self._decode, self._pieces[first : first + at_once])

    def _decode(self, piece: Piece) -> tuple[Piece, Pixels, NDArray[np.bool_]]:
        """The mask marks the piece's positions that are not wholly opaque."""
        rgba, positions = webp.decompress(piece.stream), piece.box.to_positions()
        see_through = np.zeros((positions.height, positions.width), bool)
        if self._alpha_is_mask:
            area = piece.box.width * piece.box.height
            clear, opaque = _native.tally_alpha(rgba, see_through)
            if clear != area - piece.held or (piece.is_full and opaque != area):
                raise damaged("an exact piece does not hold its stated pixels")
        return piece, rgba, see_through


def reduced(pixels: Pixels) -> Pixels:
    """Each position gets its mean. Pillow weighs RGBA by its alpha, so only held pixels count."""
    return np.asarray(Image.fromarray(pixels).reduce(STRIDE))
