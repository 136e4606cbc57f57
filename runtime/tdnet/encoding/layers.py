"""A picture's colours are shared out here between the learned layer and the exact one."""

from typing import NamedTuple

import numpy as np

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.fields import Packed
from tdnet.bitstream.header import NO_WINDOW, STEP_CODE_RANGE, Header
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.encoding.effort import refined_tiles
from tdnet.encoding.fine import may_overflow, within_the_limit
from tdnet.encoding.lossless import header_for
from tdnet.encoding.rate.target import Rate
from tdnet.encoding.request import Request
from tdnet.exact.blends import blends
from tdnet.exact.ink import ink_pixels
from tdnet.exact.neighbours import Mask, count_runs
from tdnet.exact.pieces import Content, code_pieces, piece_boxes, with_alpha
from tdnet.exact.repair import ruined_pixels
from tdnet.exact.segment import exact_pixels
from tdnet.exact.simplify import simplified, tolerance_at
from tdnet.exact.survey import has_graphics
from tdnet.images.hidden import with_hidden_colour_filled
from tdnet.images.picture import Picture
from tdnet.images.pixels import SIGNAL, Pixels
from tdnet.learned.interface import EncodeJob, Streams
from tdnet.support import timing
from tdnet.support.attempts import result_of
from tdnet.support.cached import cached
from tdnet_kernels import _native

_TO_GREY = bytes([21, 22, 21] * 3 + [0] * 3)  # a colour factor, in 64ths


class _Split(NamedTuple):
    exact: Mask | None  # with the ink; None if no pixel is
    window: Box
    learned: Picture  # of the window, with the exact pixels filled in by what costs least


def _is_grey(rgb: Pixels) -> bool:
    if rgb.dtype != SIGNAL:
        return _native.is_grey(rgb)
    return all((row[:, 0] == row[:, plane]).all() for row in rgb for plane in (1, 2))


class LayerEncoder:
    """It codes one picture at any rate. What does not depend on the rate is worked out once.

    Its containers lack the metadata, and the alpha too unless their header says `exact_alpha`.
    `pinned` marks pixels that must come back exactly at any quality.
    """

    def __init__(self, picture: Picture, request: Request, pinned: Mask | None = None) -> None:
        self._request = request
        self._given = picture
        self._pinned = pinned
        self._finest_code = STEP_CODE_RANGE[0]  # until the picture's symbols turn out too large
        self.is_signal = picture.pixels.dtype == SIGNAL  # which the exact layer cannot hold
        self.picture = with_hidden_colour_filled(picture)
        self._visible = None if picture.alpha is None else picture.alpha > 0
        height, width, _ = picture.pixels.shape
        self.header = header_for(picture, request)
        self._whole = Box(0, 0, width, height)
        with timing.stage("exact"):
            self.has_graphics = not self.is_signal and has_graphics(self.picture.pixels)
        self._boxes = piece_boxes(width, height, self.has_graphics)
        self._ink: Mask | None = None  # the exact pixels that are blended over the learned layer
        self._runs: dict[Rate, dict[Box, tuple[int, int]]] = {}  # before merging colours, and after

    def job(self, rate: Rate) -> EncodeJob | None:
        """The learned layer's share of the picture is None unless it is plainly to be encoded."""
        job = self._job(self._split_for(rate), rate)
        return None if job and may_overflow(job, self._request) else job

    @property
    def exact_share(self) -> float:
        exact = self._chosen.exact
        return 0 if exact is None else np.count_nonzero(exact) / exact.size

    def share_of_runs_left(self, rate: Rate) -> float:
        """Merging near colours left so many of the runs, in the exact layer that `both` made."""
        before, after = np.sum([(1, 1), *self._runs.get(rate, {}).values()], axis=0)
        return float(after / before)

    def learned(self, rate: Rate) -> Container:
        """It has no exact layer."""
        split = self._split_at(None)
        tiles = self._tiles(split, rate)
        return Container(self._final_header(split, rate), {}, tiles)

    def both(self, rate: Rate, tiles: Streams | None = None, may_join: bool = True) -> Container:
        """It has an exact layer if the picture calls for one. `tiles` are those of `job`."""
        split = self._split_for(rate)
        if tiles is None:
            tiles = self._tiles(split, rate)
        if rate.quality == 100 and self._request.model.manifest.needs_repair and not self.is_signal:
            split, tiles = self._repaired(split, tiles, rate)
        header = self._final_header(split, rate)
        if split.exact is None:
            return Container(header, {}, tiles)
        # Where colour and alpha change together, as in an icon, WebP codes them best together.
        joined = may_join and self._visible is not None and not tiles
        header = header._replace(window=split.window, exact_alpha=joined)
        return Container(header, {Part.EXACT: self._exact_layer(split, joined, rate)}, tiles)

    def _header(self, rate: Rate) -> Header:
        code = rate.step_code_for(self._given.depth)
        return self.header._replace(step_code=max(code, self._finest_code), group=rate.group)

    def _final_header(self, split: _Split, rate: Rate) -> Header:
        """A model's rounding tints grey, so the decoder is told to take the colour out again."""
        header, pixels = self._header(rate), split.learned.pixels
        is_tinted = not header.grey and not split.window.is_empty and _is_grey(pixels)
        return header._replace(colours=_TO_GREY) if is_tinted else header

    def _split_for(self, rate: Rate) -> _Split:
        return self._split_at(None) if rate.group else self._chosen

    @cached
    def _chosen(self) -> _Split:
        return self._split_at(self._find_exact())

    def _find_exact(self) -> Mask | None:
        if not self.has_graphics:
            return self._pinned
        exact, ink = np.empty((2, *self.picture.pixels.shape[:2]), bool)
        with timing.stage("exact"):
            for area in (box.within(self._whole) for box in self._boxes):
                pixels = self.picture.pixels[area]
                counted = None if self._visible is None else self._visible[area]
                ink[area] = ink_pixels(pixels, counted)
                if ink[area].any():
                    counted = ~ink[area] if counted is None else counted & ~ink[area]
                exact[area] = exact_pixels(pixels, counted)
        if self._pinned is not None:
            exact |= self._pinned
        ink &= ~exact
        self._ink = ink.copy() if ink.any() else None
        return np.asarray(exact | ink)

    def _split_at(self, exact: Mask | None) -> _Split:
        if exact is None or not exact.any():
            return _Split(None, self._whole, self.picture)
        needed = self._learned_pixels(exact)
        shown = needed if self._ink is None else needed | self._ink
        rows, columns = np.flatnonzero(shown.any(axis=1)), np.flatnonzero(shown.any(axis=0))
        window = NO_WINDOW
        if len(rows):
            bounds = Box(int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1)
            window = bounds.grown(0, STRIDE).overlap(self._whole)
        area = window.within(self._whole)
        with timing.stage("exact"):
            learned = Picture(self.picture.pixels[area], needed[area].view(np.uint8))
            return _Split(exact, window, with_hidden_colour_filled(learned))

    def _learned_pixels(self, exact: Mask) -> Mask:
        return ~exact if self._visible is None else self._visible & ~exact

    def _job(self, split: _Split, rate: Rate) -> EncodeJob | None:
        if split.window.is_empty:
            return None
        header = self._header(rate)._replace(window=split.window).learned()
        return EncodeJob(header, split.learned.planes(self._request.coder().gpus).as_rgb())

    def _tiles(self, split: _Split, rate: Rate) -> Streams:
        request, job = self._request, self._job(split, rate)
        if job is None:
            return []
        if may_overflow(job, request):  # rounding again gains nothing at such a step
            fitted, tiles = within_the_limit(job, request)
            if fitted is not job:
                self._finest_code = fitted.header.step_code
            return tiles
        if request.passes:
            return refined_tiles(request.coder(), request.machine.workers, job, request.passes)
        return result_of(*request.coder().encode([job]))

    def _repaired(self, split: _Split, tiles: Streams, rate: Rate) -> tuple[_Split, Streams]:
        """What the model ruins goes to the exact layer, and the rest is coded again without it."""
        exact = self._with_ruins(split, tiles, rate)
        if exact is None:
            return split, tiles
        split = self._split_at(exact)
        tiles = self._tiles(split, rate)
        exact = self._with_ruins(split, tiles, rate)
        return split if exact is None else split._replace(exact=exact), tiles

    def _with_ruins(self, split: _Split, tiles: Streams, rate: Rate) -> Mask | None:
        """The mask adds what `tiles` ruin to the exact pixels, and is None if they ruin nothing."""
        if not tiles:
            return None
        exact = np.zeros(self.picture.pixels.shape[:2], bool)
        if split.exact is not None:
            exact |= split.exact
        window, counted = split.window, self._learned_pixels(exact)
        container = Container(self._header(rate)._replace(window=window).learned(), {}, tiles)
        any_ruined = False
        for box in (box.overlap(window) for box in self._boxes):
            if not box.is_empty:
                area, inside = box.within(self._whole), box.moved(-window.left, -window.top)
                pixels = self.picture.pixels[area]
                decoded = self._request.decoder.colours(container, inside)
                ruined = ruined_pixels(pixels, decoded, counted[area])
                exact[area] |= ruined
                any_ruined |= bool(ruined.any())
        return exact if any_ruined else None

    def _exact_layer(self, split: _Split, with_its_alpha: bool, rate: Rate) -> Packed:
        request, tolerance = self._request, tolerance_at(rate.quality)
        alpha, exact = self._given.alpha, split.exact
        assert exact is not None

        def content_of(box: Box) -> Content:
            area = box.within(self._whole)
            pixels, held = self.picture.pixels[area], exact[area]
            loose = held if self._pinned is None else held & ~self._pinned[area]
            if self._ink is not None:
                loose = loose & ~self._ink[area]
            if self._visible is not None:
                pixels = pixels * self._visible[area][..., None]
                loose = loose & self._visible[area]
            if tolerance and loose.any():
                before, pixels = pixels, simplified(pixels, loose, tolerance)
                self._runs.setdefault(rate, {})[box] = count_runs(before), count_runs(pixels)
            if alpha is not None and with_its_alpha:
                return with_alpha(pixels, alpha[area]), None
            return self._with_ink(pixels, held * np.uint8(255), box, split, tolerance)

        return code_pieces(self._boxes, content_of, request.effort, request.machine.workers)

    def _with_ink(
        self, pixels: Pixels, opacity: Pixels, box: Box, split: _Split, tolerance: float
    ) -> Content:
        # A piece that holds all its pixels may not blend, so that it needs no model.
        if self._ink is None or opacity.all():
            return pixels, opacity
        places = rows, columns = np.nonzero(self._ink[box.within(self._whole)])
        if len(rows):
            pixels, offset = pixels.copy(), box.moved(-split.window.left, -split.window.top)
            backdrops = split.learned.pixels[rows + offset.top, columns + offset.left]
            pixels[places], opacity[places] = blends(pixels, places, backdrops, tolerance)
        return pixels, opacity
