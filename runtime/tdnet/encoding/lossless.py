"""The exact layer takes a whole picture when that is asked for, or gives the smaller file."""

from collections.abc import Callable

import numpy as np

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.header import NO_WINDOW, Header
from tdnet.bitstream.modes import pack_mode
from tdnet.bitstream.tiling import Box
from tdnet.encoding.request import Request
from tdnet.exact.floor import lossless_floor
from tdnet.exact.neighbours import as_colours, count_distinct, starts_a_run
from tdnet.exact.pieces import Content, code_pieces, piece_boxes, with_alpha
from tdnet.exact.survey import has_graphics
from tdnet.images.picture import Picture
from tdnet.support import timing
from tdnet.support.cached import cached

_MOST_LABELS, _MOST_CORNERS = 32, 0.2  # a quantised photograph has more indices, and more corners
# A drawing's floor is only a third of its estimate, for the short copies that WebP may find. Merged
# colours that make fewer runs have spoiled none of those, so that file needs no such slack.
_FEWER_RUNS, _SLACK_FOR_COPIES = 0.9, 3


def lossless_container(
    picture: Picture, request: Request, is_drawn: bool | None = None, keep_hidden: bool = True
) -> Container:
    """`is_drawn` is the survey's verdict on these pixels, if they have been surveyed."""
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

    is_drawn = has_graphics(pixels) if is_drawn is None else is_drawn
    boxes = piece_boxes(width, height, is_drawn, lossless=True)
    workers = request.machine.workers
    parts = {Part.EXACT: code_pieces(boxes, content_of, request.effort, workers, keep_hidden)}
    if picture.mode is not None:
        parts[Part.MODE] = pack_mode(picture.mode)
    header = header_for(picture, request)._replace(
        window=NO_WINDOW, exact_alpha=alpha is not None, lossless=keep_hidden
    )
    return Container(header, parts, [])


def is_map(picture: Picture) -> bool:
    """A picture with a palette is one if it has few indices or plain areas, and hides nothing."""
    assert picture.indexed is not None
    indices = picture.indexed.pixels
    if picture.alpha is not None and count_distinct(indices[picture.alpha == 0]) > 1:
        return False
    corners = starts_a_run(as_colours(indices))
    return bool(corners.mean() <= _MOST_CORNERS or count_distinct(indices[corners]) <= _MOST_LABELS)


def header_for(picture: Picture, request: Request) -> Header:
    """It has no step yet, and no exact layer."""
    (height, width, planes), manifest = picture.pixels.shape, request.model.manifest
    return Header(manifest.model_id, width, height, planes == 1, manifest.block, 0, None)


class LosslessCeiling:
    """It keeps one picture's files from being larger than its lossless one.

    `filled` is the picture with its hidden colour replaced, and `is_drawn` is the survey's verdict
    on that. `file_of` adds the metadata.
    """

    def __init__(
        self,
        picture: Picture,
        filled: Picture,
        is_drawn: bool,
        request: Request,
        file_of: Callable[[Container], bytes],
    ) -> None:
        self._picture = picture
        self._filled = filled
        self._is_drawn = is_drawn
        self._request = request
        self._file_of = file_of
        self._floors = {False: 0.0, True: 0.0}  # by `has_copies`

    def applied_to(
        self, data: bytes, metadata_size: int, has_copies: bool, runs_left: float
    ) -> bytes:
        """`has_copies` says that the file has an exact layer, and so gains by what repeats.

        If that is all that it has, `runs_left` is the share of the picture's runs that it keeps.
        """
        size = len(data) - metadata_size
        if runs_left < _FEWER_RUNS:
            size //= _SLACK_FOR_COPIES
        if self._lossless_is_larger(size, has_copies):
            return data
        return min(self._smallest_file, data, key=len)

    def _lossless_is_larger(self, size: int, has_copies: bool) -> bool:
        """The answer is no if that is in doubt, as it always is for indices."""
        if self._picture.indexed is not None:
            return False
        if size >= self._floors[has_copies]:
            height, width, _ = self._filled.pixels.shape
            is_drawn, effort = self._is_drawn or self._own_is_drawn, self._request.effort
            boxes = piece_boxes(width, height, is_drawn, lossless=True)
            with timing.stage("exact"):
                floor = lossless_floor(self._filled, boxes, size + 1, is_drawn, effort, has_copies)
            self._floors[has_copies] = floor
        return size < self._floors[has_copies]

    @cached
    def _own_is_drawn(self) -> bool:
        """Indices and hidden colour are other pixels than those that were surveyed."""
        own = self._picture.indexed or self._picture
        return self._is_drawn if own is self._filled else has_graphics(own.pixels)

    @cached
    def _smallest_file(self) -> bytes:
        """Hidden colour is kept only if that takes fewer bytes than leaving it to WebP."""
        picture, request = self._picture, self._request
        own = lossless_container(picture.indexed or picture, request, self._own_is_drawn)
        if picture.alpha is None or not picture.pixels[picture.alpha == 0].any():
            return self._file_of(own)
        blanked = lossless_container(picture, request, self._is_drawn, keep_hidden=False)
        return min(self._file_of(blanked), self._file_of(own), key=len)
