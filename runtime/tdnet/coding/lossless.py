"""A whole picture in the exact layer: when that is asked for, and when it is the smaller file."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tdnet.bitstream.container import NO_WINDOW, Container, Header, Part
from tdnet.bitstream.modes import pack_mode
from tdnet.bitstream.tiling import Box
from tdnet.coding.pieces import Content, code_pieces, piece_boxes, with_alpha
from tdnet.coding.request import Request
from tdnet.exact.floor import lossless_floor
from tdnet.exact.survey import has_graphics
from tdnet.images.picture import Picture
from tdnet.support import timing
from tdnet.support.threads import Workers

# A strip of the learned layer is coded on trial if, at this many bits a pixel, it would settle it.
_STRIP_BITS, _LARGEST_STRIP = 2.5, 0.35  # the second is a share of that layer's rows
_TRUST_IN_A_STRIP = 0.75
_TABLE_BYTES = 800  # of a strip, for a palette or codes that the whole may do without


def lossless_container(
    picture: Picture, request: Request, workers: Workers, keep_hidden: bool = True
) -> Container:
    pixels, alpha = picture.pixels, picture.alpha
    height, width, _ = pixels.shape
    whole = Box(0, 0, width, height)

    def content_of(box: Box) -> Content:
        area = box.within(whole)
        if alpha is None:
            return pixels[area], None
        if keep_hidden:
            return np.dstack([pixels[area], alpha[area]]), None
        return with_alpha(pixels[area], alpha[area]), None

    boxes = piece_boxes(width, height, has_graphics(pixels), lossless=True)
    parts = {Part.EXACT: code_pieces(boxes, content_of, request.effort, workers, keep_hidden)}
    if picture.mode is not None:
        parts[Part.MODE] = pack_mode(picture.mode)
    header = header_for(picture, request)._replace(
        window=NO_WINDOW, exact_alpha=alpha is not None, lossless=keep_hidden
    )
    return Container(header, parts, [])


def header_for(picture: Picture, request: Request) -> Header:
    """With no step yet, and no exact layer."""
    (height, width, planes), manifest = picture.pixels.shape, request.model.manifest
    return Header(manifest.model_id, width, height, planes == 1, manifest.block, 0, None)


class LosslessCeiling:
    """Keeps one picture's files from being larger than its lossless one.

    `filled` is the picture with its hidden colour replaced, and `file_of` adds the metadata.
    """

    def __init__(
        self,
        picture: Picture,
        filled: Picture,
        is_drawn: bool,
        request: Request,
        workers: Workers,
        file_of: Callable[[Container], bytes],
    ) -> None:
        self._picture = picture
        self._filled = filled
        self._is_drawn = is_drawn
        self._request = request
        self._workers = workers
        self._file_of = file_of

    def applied_to(self, data: bytes, metadata_size: int, header: Header) -> bytes:
        size = len(data) - metadata_size
        if size < self._floor or size < self._floor_from_a_strip(size, header):
            return data
        return min(self._smallest_file, data, key=len)

    def _floor_from_a_strip(self, size: int, header: Header) -> float:
        """For smooth pictures, on which the estimate is far too low. A whole outweighs its part."""
        picture = self._picture
        window = header.window or Box(0, 0, header.width, header.height)
        if window.is_empty or picture.indexed is not None or self._filled is not picture:
            return 0
        needed = size / _TRUST_IN_A_STRIP + _TABLE_BYTES
        rows = math.ceil(8 * needed / (_STRIP_BITS * window.width))
        if rows > _LARGEST_STRIP * window.height:
            return 0
        top = window.top + (window.height - rows) // 2
        strip = Picture(picture.pixels[top : top + rows, window.left : window.right])
        coded = lossless_container(strip, self._request, self._workers).parts[Part.EXACT]
        return _TRUST_IN_A_STRIP * (coded.size - _TABLE_BYTES)

    @cached_property
    def _floor(self) -> float:
        if self._picture.indexed is not None:  # the estimate is not made for indices
            return 0
        height, width, _ = self._picture.pixels.shape
        boxes = piece_boxes(width, height, self._is_drawn, lossless=True)
        versions = [self._picture] + ([] if self._filled is self._picture else [self._filled])
        with timing.stage("exact"):
            return min(lossless_floor(each.pixels, boxes, self._is_drawn) for each in versions)

    @cached_property
    def _smallest_file(self) -> bytes:
        """Hidden colour is kept only if that takes fewer bytes than leaving it to WebP."""
        picture, request, workers = self._picture, self._request, self._workers
        own = lossless_container(picture.indexed or picture, request, workers)
        if picture.indexed is not None:  # without this flag, it is decoded to its colours
            own = own._replace(header=own.header._replace(lossless=False))
        if picture.alpha is None or not picture.pixels[picture.alpha == 0].any():
            return self._file_of(own)
        blanked = lossless_container(picture, request, workers, keep_hidden=False)
        return min(self._file_of(blanked), self._file_of(own), key=len)
