"""Putting a region or a preview together from its layers. Boxes are in the picture's pixels."""

from PIL import Image

from tdnet.bitstream import webp
from tdnet.bitstream.container import Container, Part, damaged
from tdnet.bitstream.exact_layer import Piece, read_pieces
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.support import timing
from tdnet.support.threads import Workers

_PIECES_AT_ONCE = 4


class Canvas:
    def __init__(self, mode: str, box: Box, preview: bool, workers: Workers) -> None:
        self._box = box
        self._preview = preview
        self._workers = workers
        self._frame = box.to_positions() if preview else box
        self.image = Image.new(mode, (self._frame.width, self._frame.height))

    def pieces_of(self, container: Container, kind: Part) -> list[Piece]:
        """Those that touch the canvas."""
        pieces = read_pieces(container, kind)
        return [piece for piece in pieces if not piece.box.overlap(self._box).is_empty]

    def paste(self, image: Image.Image, box: Box, mask: Image.Image | None = None) -> None:
        """`image` is at the canvas's own scale. What lies outside is left out."""
        place = box.to_positions() if self._preview else box
        self.image.paste(image, (place.left - self._frame.left, place.top - self._frame.top), mask)

    def paste_pieces(self, pieces: list[Piece], alpha_is_mask: bool) -> None:
        pieces = [piece for piece in pieces if piece.held]
        at_once = min(self._workers.available, _PIECES_AT_ONCE)
        with timing.stage("exact"):
            for first in range(0, len(pieces), at_once):
                batch = pieces[first : first + at_once]
                images = self._workers.map(webp.decompress, [piece.stream for piece in batch])
                for piece, image in zip(batch, images, strict=True):
                    mask = _checked_mask(piece, image) if alpha_is_mask else None
                    self._paste_piece(image, piece.box, mask)

    def _paste_piece(self, image: Image.Image, box: Box, mask: Image.Image | None) -> None:
        if self._preview:  # Pillow weighs RGBA by its alpha, so only pixels that are held count
            image, mask = image.reduce(STRIDE), mask and mask.reduce(STRIDE)
        if self.image.mode == "L":
            image = image.getchannel("G")
        elif self.image.mode == "LA":
            image = Image.merge("LA", image.convert("RGBA").split()[1::2])
        self.paste(image, box, mask)


def _checked_mask(piece: Piece, image: Image.Image) -> Image.Image | None:
    """None if the piece holds all its pixels."""
    area = image.width * image.height
    mask = image.getchannel("A") if image.mode == "RGBA" else None
    counts = mask.histogram() if mask else [0, area]
    if (counts[0], counts[-1]) != (area - piece.held, piece.held):
        raise damaged("an exact piece does not hold its stated pixels")
    return None if piece.is_full else mask
