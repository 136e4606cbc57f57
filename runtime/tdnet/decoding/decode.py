"""A container to a PIL image: the exact layer over the learned one, with alpha and metadata."""

from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import Image

from tdnet.bitstream.container import ALPHA_PARTS, Container, Part
from tdnet.bitstream.header import Header
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.errors import TDNetError
from tdnet.images.metadata.decoded import decoded_info
from tdnet.images.pixels import Pixels, rgb_image
from tdnet.learned.pipeline import Pipeline
from tdnet.limits import Limits
from tdnet.support import timing
from tdnet.support.threads import Workers

Region = tuple[int, int, int, int]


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
        alpha = self.alpha(container, box, preview)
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
        from tdnet.bitstream.exact_layer import learned_area
        from tdnet.decoding.canvas import PIECES_AT_ONCE, Canvas, in_its_own_mode, mixed_pixels

        if Part.MODE in container.parts:
            return in_its_own_mode(container, box, preview, self._workers)
        mode = ("L" if header.grey else "RGB") + ("A" if header.exact_alpha else "")
        canvas = Canvas(mode, box, preview, self._workers)
        pieces = canvas.pieces_of(container, Part.EXACT)
        if learned := learned_area(header.window, box, pieces):
            if mode == "RGB" and not preview and len(pieces) <= PIECES_AT_ONCE:
                inner = container.learned()
                decode = partial(self._pipeline_for(inner.header).decode, inner)
                return self._rgb_image(
                    mixed_pixels(pieces, box, header.window, decode, self._workers)
                )
            image = self._learned(container.learned(), learned.in_window, preview)
            if learned.in_picture == box:
                canvas.image = image
            else:
                canvas.paste(image, learned.in_picture)
        canvas.paste_pieces(pieces, alpha_is_mask=not header.exact_alpha)
        return canvas.image

    def _learned(self, container: Container, box: Box, preview: bool) -> Image.Image:
        pipeline = self._pipeline_for(container.header)
        if preview and not pipeline.model.manifest.mean_planes:
            raise TDNetError("this model has no mean channels to preview; decode the picture.")
        rgb = pipeline.preview(container) if preview else pipeline.decode(container, box)
        if not container.header.grey:
            return self._rgb_image(rgb)
        with timing.stage("assemble"):
            return Image.fromarray(as_grey(rgb))

    def alpha(self, container: Container, box: Box, preview: bool = False) -> Image.Image | None:
        if not container.parts.keys() & ALPHA_PARTS:
            return None
        from tdnet.bitstream.alpha import lossy_alpha, unpack_alpha
        from tdnet.decoding.canvas import Canvas

        if container.lacks_alpha:
            frame = box.to_positions() if preview else box
            return Image.new("L", (frame.width, frame.height), 255)
        if Part.LOSSY_ALPHA in container.parts:
            return self.layers(lossy_alpha(container, self._limits), box, preview)
        if Part.WEBP_ALPHA in container.parts:
            canvas = Canvas("L", box, preview, self._workers)
            canvas.paste_pieces(canvas.pieces_of(container, Part.WEBP_ALPHA), alpha_is_mask=True)
            return canvas.image
        header = container.header
        with timing.stage("assemble"):
            plane = unpack_alpha(container.parts[Part.ALPHA], header.width, header.height)
            alpha = Image.fromarray(plane[box.top : box.bottom, box.left : box.right])
            return alpha.reduce(STRIDE) if preview else alpha

    def _rgb_image(self, rgb: Pixels) -> Image.Image:
        with timing.stage("assemble"):
            return rgb_image(rgb, self._workers)


def as_array(image: Image.Image) -> Pixels:
    """(height, width, planes), and writeable."""
    levels = image.convert("L") if image.mode == "1" else image
    return np.array(levels).reshape(image.height, image.width, -1)


def as_grey(rgb: Pixels) -> Pixels:
    total = rgb[..., 0].astype(np.uint16) + rgb[..., 1] + rgb[..., 2]
    return np.asarray((total + 1) // 3, np.uint8)
