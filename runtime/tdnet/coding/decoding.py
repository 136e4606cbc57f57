"""A file's container to a PIL image: the pipeline's pixels, with their alpha and metadata."""

import numpy as np
from PIL import Image

from tdnet.bitstream.alpha import unpack_alpha
from tdnet.bitstream.container import Container, Header, Part
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.coding.pipeline import Pipeline
from tdnet.errors import TDNetError
from tdnet.images.metadata.decoded import decoded_info
from tdnet.images.pixels import Pixels
from tdnet.support import timing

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


def decode_pixels(pipeline: Pipeline, container: Container, box: Box) -> Pixels:
    """(height, width, 3), or (height, width, 1) for grey."""
    return _in_own_mode(pipeline.decode(container, box), container.header)


def decode_image(pipeline: Pipeline, container: Container, box: Box) -> Image.Image:
    pixels = decode_pixels(pipeline, container, box)
    with timing.stage("assemble"):
        image = _to_image(pixels, container)
        if (alpha := _alpha_of(container)) is not None:
            image.putalpha(Image.fromarray(alpha[box.top : box.bottom, box.left : box.right]))
    return image


def preview_image(pipeline: Pipeline, container: Container) -> Image.Image:
    if not pipeline.model.manifest.mean_planes:
        raise TDNetError("this model has no mean channels to preview; decode the picture.")
    pixels = _in_own_mode(pipeline.preview(container), container.header)
    image = _to_image(pixels, container, STRIDE)
    if (alpha := _alpha_of(container)) is not None:
        image.putalpha(Image.fromarray(alpha).reduce(STRIDE))
    return image


def _in_own_mode(rgb: Pixels, header: Header) -> Pixels:
    if not header.grey:
        return rgb
    total = rgb[..., :1].astype(np.uint16) + rgb[..., 1:2] + rgb[..., 2:]
    return np.asarray((total + 1) // 3, np.uint8)


def _to_image(pixels: Pixels, container: Container, shrunk: int = 1) -> Image.Image:
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.info.update(decoded_info(container, image.size, shrunk).items())
    return image


def _alpha_of(container: Container) -> Pixels | None:
    if Part.ALPHA not in container.parts:
        return None
    header = container.header
    return unpack_alpha(container.parts[Part.ALPHA], header.width, header.height)
