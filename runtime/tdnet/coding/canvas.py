"""Putting a region or a preview together from its layers. Boxes are in the picture's pixels."""

from collections.abc import Iterator
from functools import cached_property

from PIL import Image

from tdnet.bitstream import webp
from tdnet.bitstream.container import Container, Part, damaged
from tdnet.bitstream.exact_layer import Piece, read_pieces
from tdnet.bitstream.modes import image_mode, own_mode
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.images.own_values import give_palette, restored
from tdnet.support import timing
from tdnet.support.threads import Workers

_PIECES_AT_ONCE = 4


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
            for piece, image in _decoded(pieces, self._workers):
                mask = _checked_mask(piece, image) if alpha_is_mask else None
                self._paste_piece(image, piece.box, mask if blend else None)

    def _paste_piece(self, image: Image.Image, box: Box, mask: Image.Image | None) -> None:
        if self._preview:  # Pillow weighs RGBA by its alpha, so only pixels that are held count
            image, mask = image.reduce(STRIDE), mask and mask.reduce(STRIDE)
        if self.image.mode == "L":
            image = image.getchannel("G")
        elif self.image.mode == "LA":
            image = Image.merge("LA", image.convert("RGBA").split()[1::2])
        self.paste(image, box, mask)


def in_its_own_mode(container: Container, box: Box, preview: bool, workers: Workers) -> Image.Image:
    """For a file with a mode part."""
    own, mode = own_mode(container), image_mode(container)
    assert own is not None
    if preview:  # bits, indices and hues have no mean
        mode = own.palette_mode if own.is_indexed else {"1": "L", "HSV": "RGB"}.get(mode, mode)
    canvas = Canvas(mode, box, preview, workers)
    give_palette(canvas.image, own)
    with timing.stage("exact"):
        for piece, image in _decoded(canvas.pieces_of(container, Part.EXACT), workers):
            shown = restored(image, own)
            shown = shown if shown.mode == mode else shown.convert(mode)
            canvas.paste(shown.reduce(STRIDE) if preview else shown, piece.box)
    return canvas.image


def _decoded(pieces: list[Piece], workers: Workers) -> Iterator[tuple[Piece, Image.Image]]:
    pieces = [piece for piece in pieces if piece.held]
    at_once = min(workers.available, _PIECES_AT_ONCE)
    for first in range(0, len(pieces), at_once):
        batch = pieces[first : first + at_once]
        images = workers.map(webp.decompress, [piece.stream for piece in batch])
        yield from zip(batch, images, strict=True)


def _checked_mask(piece: Piece, image: Image.Image) -> Image.Image | None:
    """None if the piece holds all its pixels."""
    area = image.width * image.height
    mask = image.getchannel("A") if image.mode == "RGBA" else None
    counts = mask.histogram() if mask else [0, area]
    if counts[0] != area - piece.held or (piece.is_full and counts[-1] != area):
        raise damaged("an exact piece does not hold its stated pixels")
    return None if piece.is_full else mask
