"""A picture is decoded at a half, a quarter or an eighth of its size, with the least work."""

from collections.abc import Callable
from numbers import Integral

from PIL import Image

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.modes import own_mode, stored_mode
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.decoding.compose import Canvas
from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels, as_image
from tdnet.support import timing
from tdnet.support.threads import Workers

_COARSEST_STEP_FOR_MEANS = 0.3  # up to it, the CID22 validation photographs stay within 38 dB
_BAND_PIXELS = 1 << 17  # Pillow's copy of them stays in the cache


def reduced(
    filled: Callable[..., Canvas], container: Container, box: Box, factor: int, workers: Workers
) -> Image.Image:
    """`filled` decodes a box of a container, with a Canvas's options."""
    if not isinstance(factor, Integral) or factor not in (2, 4, 8):
        raise TDNetError(f"cannot reduce by {factor!r}; give 1, 2, 4 or 8.")
    if own := own_mode(container):
        from tdnet.images.own_values import restored, shrunk

        return shrunk(restored(filled(container, box).planes.to_host(), own), own, factor)
    mode = stored_mode(container)
    # Pillow divides colours by their alpha, and a deep picture is shown through a curve. Both would
    # magnify a short cut's error.
    shrink = 1 if container.has_alpha or Part.DEPTH in container.parts else factor

    def from_pixels(part: Box) -> Image.Image:
        pixels = filled(container, part, shrink=shrink).planes.to_host()
        with timing.stage("assemble"):
            return _reduced_by_bands(pixels, mode, factor, workers)

    if shrink != STRIDE or not _means_will_do(container, box):
        return from_pixels(box)
    means = filled(container, box, preview=True, shrink=shrink).planes.to_host()
    image = as_image(means, mode, workers)
    # A square that the picture ends in has padding in its mean.
    right, bottom = (side - side % STRIDE for side in (box.width, box.height))
    for edge in box._replace(left=right), box._replace(top=bottom):
        if not edge.is_empty:
            image.paste(from_pixels(edge), (edge.left // STRIDE, edge.top // STRIDE))
    return image


def _means_will_do(container: Container, box: Box) -> bool:
    header = container.header
    return (
        box == header.whole
        and len(container.tiles) > 1  # or its edges would have it parsed all the same
        and header.block > 1  # it has mean channels
        and header.step <= _COARSEST_STEP_FOR_MEANS
    )


def _reduced_by_bands(pixels: Pixels, mode: str, factor: int, workers: Workers) -> Image.Image:
    height, width, _ = pixels.shape
    image = Image.new(mode, (-(-width // factor), -(-height // factor)), None)
    rows = max(_BAND_PIXELS // width // factor, 1) * factor
    tops = range(0, height, rows)
    left = iter(tops)

    def work() -> None:
        for top in left:
            band = as_image(pixels[top : top + rows], mode, workers)
            image.paste(band.reduce(factor), (0, top // factor))

    workers.together(work, len(tops))
    return image
