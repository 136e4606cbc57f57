"""Putting a region or a preview together from its layers. Boxes are in the picture's pixels."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tdnet.bitstream import webp
from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.exact_layer import Piece, read_pieces
from tdnet.bitstream.fields import damaged
from tdnet.bitstream.modes import image_mode, own_mode
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.decoding.cover import covering_boxes
from tdnet.images.own_values import give_palette, restored
from tdnet.images.pixels import Pixels
from tdnet.support import timing
from tdnet.support.threads import Workers
from tdnet_kernels import _native

PIECES_AT_ONCE = 4

# RGB for a box of the learned layer. Only these boxes of its positions need be right.
LearnedPixels = Callable[[Box, list[Box]], Pixels]


class Canvas:
    def __init__(self, mode: str, box: Box, preview: bool, workers: Workers) -> None:
        self._mode = mode
        self._box = box
        self._preview = preview
        self._workers = workers
        self._frame = box.to_positions() if preview else box

    @cached_property
    def image(self) -> Image.Image:
        """Black at first, unless it is set to an image that fills it."""
        return Image.new(self._mode, (self._frame.width, self._frame.height))

    def pieces_of(self, container: Container, kind: Part) -> list[Piece]:
        """Those that touch the canvas."""
        pieces = read_pieces(container, kind)
        return [piece for piece in pieces if not piece.box.overlap(self._box).is_empty]

    def paste(self, image: Image.Image, box: Box, mask: Image.Image | None = None) -> None:
        """`image` is at the canvas's own scale. What lies outside is left out."""
        place = box.to_positions() if self._preview else box
        self.image.paste(image, (place.left - self._frame.left, place.top - self._frame.top), mask)

    def paste_pieces(self, pieces: list[Piece], alpha_is_mask: bool, blend: bool = True) -> None:
        """Without `blend`, a canvas with alpha takes the mask as that."""
        with timing.stage("exact"):
            for piece, rgba in _decoded(pieces, self._workers):
                if alpha_is_mask:
                    _see_through(piece, rgba)
                image, has_mask = Image.fromarray(rgba), alpha_is_mask and not piece.is_full
                mask = image.getchannel("A") if has_mask and blend else None
                self._paste_piece(image, piece.box, mask)

    def _paste_piece(self, image: Image.Image, box: Box, mask: Image.Image | None) -> None:
        if self._preview:  # Pillow weighs RGBA by its alpha, so only pixels that are held count
            image, mask = image.reduce(STRIDE), mask and mask.reduce(STRIDE)
        if self.image.mode == "L":
            image = image.getchannel("G")
        elif self.image.mode == "LA":
            image = Image.merge("LA", image.split()[1::2])
        self.paste(image, box, mask)


def mixed_pixels(
    pieces: list[Piece], box: Box, window: Box, learned_pixels: LearnedPixels, workers: Workers
) -> Pixels:
    """RGB. All the pieces are decoded first, so that nothing is synthesised under opaque ones."""
    learned = window.overlap(box)
    frame = learned.to_positions()
    with timing.stage("exact"):
        decoded = list(_decoded(pieces, workers))
        shown = np.ones((frame.height, frame.width), bool)
        for piece, rgba in decoded:
            own, see_through = piece.box.to_positions(), _see_through(piece, rgba)
            if not (shared := own.overlap(frame)).is_empty:
                shown[shared.within(frame)] = see_through[shared.within(own)]
        inside = learned.moved(-window.left, -window.top)
        corner = inside.to_positions()
        wanted = [each.moved(corner.left, corner.top) for each in covering_boxes(shown)]
    rgb = learned_pixels(inside, wanted)
    with timing.stage("exact"):
        if learned != box:
            rgb, part = np.zeros((box.height, box.width, 3), np.uint8), rgb
            rgb[learned.within(box)] = part
        for piece, rgba in decoded:
            shared = piece.box.overlap(box)
            _native.blend_over(rgba[shared.within(piece.box)], rgb[shared.within(box)])
    return rgb


def in_its_own_mode(container: Container, box: Box, preview: bool, workers: Workers) -> Image.Image:
    """For a file with a mode part."""
    own, mode = own_mode(container), image_mode(container)
    assert own is not None
    if preview:  # bits, indices and hues have no mean
        mode = own.palette_mode if own.is_indexed else {"1": "L", "HSV": "RGB"}.get(mode, mode)
    canvas = Canvas(mode, box, preview, workers)
    give_palette(canvas.image, own)
    with timing.stage("exact"):
        for piece, rgba in _decoded(canvas.pieces_of(container, Part.EXACT), workers):
            shown = restored(Image.fromarray(rgba), own)
            shown = shown if shown.mode == mode else shown.convert(mode)
            canvas.paste(shown.reduce(STRIDE) if preview else shown, piece.box)
    return canvas.image


def _decoded(pieces: list[Piece], workers: Workers) -> Iterator[tuple[Piece, Pixels]]:
    pieces = [piece for piece in pieces if piece.held]
    at_once = min(workers.available, PIECES_AT_ONCE)
    for first in range(0, len(pieces), at_once):
        batch = pieces[first : first + at_once]
        images = workers.map(webp.decompress, [piece.stream for piece in batch])
        yield from zip(batch, images, strict=True)


def _see_through(piece: Piece, rgba: Pixels) -> NDArray[np.bool_]:
    """The piece's positions that are not wholly opaque. It checks the count of held pixels."""
    positions, area = piece.box.to_positions(), piece.box.width * piece.box.height
    found = np.zeros((positions.height, positions.width), bool)
    clear, opaque = _native.tally_alpha(rgba, found)
    if clear != area - piece.held or (piece.is_full and opaque != area):
        raise damaged("an exact piece does not hold its stated pixels")
    return found
