"""A container to a PIL image: the exact layer over the learned one, with alpha and metadata."""

from collections.abc import Callable, Iterator

import numpy as np
from PIL import Image

from tdnet.bitstream.alpha import lossy_alpha, unpack_alpha
from tdnet.bitstream.container import Container, Header, Part, damaged, image_mode
from tdnet.bitstream.exact_layer import Piece, read_pieces
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.coding.pipeline import Pipeline
from tdnet.errors import TDNetError
from tdnet.images.metadata.decoded import decoded_info
from tdnet.images.pixels import Pixels
from tdnet.limits import Limits
from tdnet.support import timing
from tdnet.support.threads import Workers

Region = tuple[int, int, int, int]

_PIECES_AT_ONCE = 4


def checked_region(region: Region | None, header: Header) -> Box:
    whole = Box(0, 0, header.width, header.height)
    if region is None:
        return whole
    if len(region) == 4 and all(isinstance(edge, int | np.integer) for edge in region):
        box = Box(*map(int, region))
        if box.width > 0 and box.height > 0 and box.overlap(whole) == box:
            return box
    raise TDNetError(
        f"the region {tuple(region)} is not inside this {whole.width}x{whole.height} picture; "
        "give left, top, right and bottom in pixels."
    )


class Decoder:
    """`pipeline_for` is asked only where the learned layer is needed, since it loads a model."""

    def __init__(
        self, pipeline_for: Callable[[Header], Pipeline], workers: Workers, limits: Limits
    ) -> None:
        self._pipeline_for = pipeline_for
        self._workers = workers
        self._limits = limits

    def image(self, container: Container, box: Box) -> Image.Image:
        return self._finished(container, box, preview=False)

    def preview(self, container: Container) -> Image.Image:
        whole = Box(0, 0, container.header.width, container.header.height)
        return self._finished(container, whole, preview=True)

    def _finished(self, container: Container, box: Box, preview: bool) -> Image.Image:
        alpha = self._alpha(container, box, preview)
        image = self.layers(container, box, preview)
        if alpha is not None:
            with timing.stage("assemble"):
                image.putalpha(alpha)
        image.info.update(decoded_info(container, image.size, STRIDE if preview else 1).items())
        return image

    def layers(self, container: Container, box: Box, preview: bool = False) -> Image.Image:
        """With no metadata, and no alpha but the exact layer's own."""
        header = container.header
        if header.window is None:
            return self._learned(container, box, preview)
        pieces = [p for p in read_pieces(container, Part.EXACT) if not p.box.overlap(box).is_empty]
        mode = image_mode(container) if header.exact_alpha else "L" if header.grey else "RGB"
        canvas = _Canvas(mode, box, preview)
        window, learned = header.window, header.window.overlap(box)
        if not learned.is_empty and not all(_is_full(piece) for piece in pieces):
            inside = learned.moved(-window.left, -window.top)
            canvas.paste(self._learned(container.learned(), inside, preview), learned)
        for piece, image in self._unpacked(pieces):
            with timing.stage("exact"):
                mask = None if header.exact_alpha else _checked_mask(piece, image)
                canvas.paste_exact(image, piece.box, mask)
        return canvas.image

    def _learned(self, container: Container, box: Box, preview: bool) -> Image.Image:
        pipeline = self._pipeline_for(container.header)
        if preview and not pipeline.model.manifest.mean_planes:
            raise TDNetError("this model has no mean channels to preview; decode the picture.")
        rgb = pipeline.preview(container) if preview else pipeline.decode(container, box)
        with timing.stage("assemble"):
            return Image.fromarray(as_grey(rgb) if container.header.grey else rgb)

    def _alpha(self, container: Container, box: Box, preview: bool) -> Image.Image | None:
        if Part.LOSSY_ALPHA in container.parts:
            return self.layers(lossy_alpha(container, self._limits), box, preview)
        if Part.WEBP_ALPHA in container.parts:
            canvas, pieces = _Canvas("L", box, preview), read_pieces(container, Part.WEBP_ALPHA)
            needed = [piece for piece in pieces if not piece.box.overlap(box).is_empty]
            for piece, image in self._unpacked(needed):
                canvas.paste_exact(image.getchannel("G"), piece.box)
            return canvas.image
        if Part.ALPHA in container.parts:
            header = container.header
            with timing.stage("assemble"):
                plane = unpack_alpha(container.parts[Part.ALPHA], header.width, header.height)
                alpha = Image.fromarray(plane[box.top : box.bottom, box.left : box.right])
                return alpha.reduce(STRIDE) if preview else alpha
        return None

    def _unpacked(self, pieces: list[Piece]) -> Iterator[tuple[Piece, Image.Image]]:
        from tdnet.bitstream.webp import decompress

        pieces = [piece for piece in pieces if piece.held]
        at_once = min(self._workers.available, _PIECES_AT_ONCE)
        for first in range(0, len(pieces), at_once):
            batch = pieces[first : first + at_once]
            with timing.stage("exact"):
                images = self._workers.map(decompress, [piece.stream for piece in batch])
            yield from zip(batch, images, strict=True)


class _Canvas:
    """A region or a preview while it is put together. Boxes are in the whole picture's pixels."""

    def __init__(self, mode: str, box: Box, preview: bool) -> None:
        self._preview = preview
        self._frame = box.to_positions() if preview else box
        self.image = Image.new(mode, (self._frame.width, self._frame.height))

    def paste(self, image: Image.Image, box: Box, mask: Image.Image | None = None) -> None:
        """`image` is at the canvas's own scale. What lies outside is left out."""
        place = box.to_positions() if self._preview else box
        self.image.paste(image, (place.left - self._frame.left, place.top - self._frame.top), mask)

    def paste_exact(self, image: Image.Image, box: Box, mask: Image.Image | None = None) -> None:
        if self._preview:  # Pillow weighs RGBA by its alpha, so only pixels that are held count
            image, mask = image.reduce(STRIDE), mask and mask.reduce(STRIDE)
        if self.image.mode in ("L", "LA") and image.mode != "L":
            planes = image.convert("RGBA").split()
            image = Image.merge(self.image.mode, planes[1::2][: len(self.image.mode)])
        self.paste(image, box, mask)


def _is_full(piece: Piece) -> bool:
    return piece.held == piece.box.width * piece.box.height


def _checked_mask(piece: Piece, image: Image.Image) -> Image.Image | None:
    """None if the piece holds all its pixels."""
    area = image.width * image.height
    mask = image.getchannel("A") if image.mode == "RGBA" else None
    counts = mask.histogram() if mask else [0, area]
    if (counts[0], counts[-1]) != (area - piece.held, piece.held):
        raise damaged("an exact piece does not hold its stated pixels")
    return None if _is_full(piece) else mask


def as_grey(rgb: Pixels) -> Pixels:
    total = rgb[..., 0].astype(np.uint16) + rgb[..., 1] + rgb[..., 2]
    return np.asarray((total + 1) // 3, np.uint8)
