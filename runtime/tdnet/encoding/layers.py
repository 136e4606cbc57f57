"""Sharing a picture's colours between the learned layer and the exact one."""

from typing import NamedTuple

import numpy as np

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.fields import Packed
from tdnet.bitstream.header import NO_WINDOW, GroupHeader, Header
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.decoding.decode import as_grey
from tdnet.encoding.colour_factor import ColourChoice
from tdnet.encoding.effort import encode_with_passes
from tdnet.encoding.lossless import header_for
from tdnet.encoding.request import Request
from tdnet.exact.blends import blends, plain_pixels
from tdnet.exact.ink import ink_pixels
from tdnet.exact.neighbours import Mask
from tdnet.exact.pieces import Content, code_pieces, piece_boxes, with_alpha
from tdnet.exact.repair import ruined_pixels
from tdnet.exact.segment import exact_pixels
from tdnet.exact.simplify import simplified, tolerance_at
from tdnet.exact.survey import has_graphics
from tdnet.images.hidden import with_hidden_colour_filled
from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels
from tdnet.learned.pipelines import Pipelines
from tdnet.support import timing


class _Split(NamedTuple):
    exact: Mask | None  # with the ink; None if no pixel is
    window: Box
    learned: Picture  # of the window, with the exact pixels filled in by what costs least


class LayerEncoder:
    """One picture at any step. What does not depend on the step is worked out once.

    Its containers lack the metadata, and the alpha too unless their header says `exact_alpha`.
    `pinned` marks pixels that must come back exactly at any quality.
    """

    def __init__(
        self, pipelines: Pipelines, request: Request, picture: Picture, pinned: Mask | None = None
    ) -> None:
        self._pipelines = pipelines
        self._request = request
        self._given = picture
        self._pinned = pinned
        self.picture = with_hidden_colour_filled(picture)
        self._visible = None if picture.alpha is None else picture.alpha > 0
        height, width, _ = picture.pixels.shape
        self.header = header_for(picture, request)
        self._whole = Box(0, 0, width, height)
        with timing.stage("exact"):
            self.has_graphics = has_graphics(self.picture.pixels)
        self._boxes = piece_boxes(width, height, self.has_graphics)
        self._split: _Split | None = None
        self._colours: ColourChoice | None = None
        self._ink: Mask | None = None  # the exact pixels that are blended over the learned layer

    def learned(self, code: int, group: GroupHeader | None = None) -> Container:
        """With no exact layer."""
        if self._colours is None:
            pipeline = self._pipelines.of(self._request.model, "encoder")
            self._colours = ColourChoice(self.picture.rgb(), pipeline)
        header = self._colours.header(self.header._replace(step_code=code, group=group))
        tried = None if self._request.passes else self._colours.tried.get(header)
        return Container(header, {}, tried or self._tiles(self.picture, header))

    def mixed(self, code: int) -> Container:
        """With an exact layer if the picture calls for one."""
        if self._split is None:
            self._split = self._split_at(self._find_exact())
        split, header = self._split, self.header._replace(step_code=code)
        model = self._request.model  # a light one's transforms are inverses, so it ruins nothing
        may_ruin = code <= model.quality_code(100) and not model.is_light
        if split.exact is None and not may_ruin:
            return self.learned(code)
        tiles = self._tiles(split.learned, header)
        if may_ruin:
            split, tiles = self._repaired(split, tiles, header)
        if split.exact is None:
            return Container(header, {}, tiles)
        # Where colour and alpha change together, as in an icon, WebP codes them best together.
        joined = self._visible is not None and not tiles and self._request.alpha_quality is None
        header = header._replace(window=split.window, exact_alpha=joined)
        return Container(header, {Part.EXACT: self._exact_layer(split, header)}, tiles)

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

    def _tiles(self, picture: Picture, header: Header) -> list[bytes]:
        height, width, _ = picture.pixels.shape
        if not height:
            return []
        pipeline = self._pipelines.of(self._request.model, "encoder")
        header = header._replace(width=width, height=height)
        return encode_with_passes(pipeline, picture.rgb(), header, self._request.passes)

    def _repaired(
        self, split: _Split, tiles: list[bytes], header: Header
    ) -> tuple[_Split, list[bytes]]:
        """Hands what the model ruins to the exact layer, and codes the rest again without it."""
        exact = self._with_ruins(split, tiles, header)
        if exact is None:
            return split, tiles
        split = self._split_at(exact)
        tiles = self._tiles(split.learned, header)
        exact = self._with_ruins(split, tiles, header)
        return split if exact is None else split._replace(exact=exact), tiles

    def _with_ruins(self, split: _Split, tiles: list[bytes], header: Header) -> Mask | None:
        """The split's exact pixels and those that `tiles` ruin; None if they ruin none."""
        if not tiles:
            return None
        exact = np.zeros(self.picture.pixels.shape[:2], bool)
        if split.exact is not None:
            exact |= split.exact
        pipeline = self._pipelines.of(self._request.model)
        window, counted = split.window, self._learned_pixels(exact)
        container = Container(header._replace(window=window), {}, tiles).learned()
        any_ruined = False
        for box in (box.overlap(window) for box in self._boxes):
            if not box.is_empty:
                area = box.within(self._whole)
                rgb = pipeline.decode(container, box.moved(-window.left, -window.top))
                decoded = as_grey(rgb)[..., None] if header.grey else rgb
                ruined = ruined_pixels(self.picture.pixels[area], decoded, counted[area])
                exact[area] |= ruined
                any_ruined |= bool(ruined.any())
        return exact if any_ruined else None

    def _exact_layer(self, split: _Split, header: Header) -> Packed:
        tolerance = tolerance_at(self._request.model.quality_of(header.step_code))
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
                pixels = simplified(pixels, loose, tolerance)
            if alpha is not None and header.exact_alpha:
                return with_alpha(pixels, alpha[area]), None
            return self._with_ink(pixels, held * np.uint8(255), box, split, tolerance)

        return code_pieces(self._boxes, content_of, self._request.effort, self._pipelines.workers)

    def _with_ink(
        self, pixels: Pixels, opacity: Pixels, box: Box, split: _Split, tolerance: float
    ) -> Content:
        # A piece that holds all its pixels may not blend, so that it needs no model.
        if self._ink is None or opacity.all():
            return pixels, opacity
        rows, columns = np.nonzero(self._ink[box.within(self._whole)])
        if len(rows):
            pixels, offset = pixels.copy(), box.moved(-split.window.left, -split.window.top)
            backdrops = split.learned.pixels[rows + offset.top, columns + offset.left]
            is_plain = plain_pixels(pixels)[rows, columns]
            ink = blends(pixels[rows, columns], backdrops, is_plain, tolerance)
            pixels[rows, columns], opacity[rows, columns] = ink
        return pixels, opacity
