"""A container becomes a PIL image or an array here. PIL comes in only once the pixels are whole."""

import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, BinaryIO, cast

import numpy as np
from PIL import Image

from tdnet.bitstream.container import Container, Part, unpack
from tdnet.bitstream.depth import stated_depth
from tdnet.bitstream.fields import damaged
from tdnet.bitstream.header import Header
from tdnet.bitstream.modes import image_mode, own_mode, stored_mode
from tdnet.bitstream.source import TdnFile, tdn_bytes
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.decoding.compose import Canvas, DecodeLearned, compose
from tdnet.errors import TDNetError, notify
from tdnet.images.metadata.decoded import decoded_info, describe
from tdnet.images.pixels import BYTES, Pixels, as_image
from tdnet.images.planes import HostPlanes, Planes
from tdnet.learned.interface import LearnedCoder
from tdnet.learned.machine import Machine
from tdnet.limits import Limits
from tdnet.model.catalogue import Catalogue
from tdnet.model.folder import Model
from tdnet.support import timing
from tdnet.support.attempts import Attempt, attempting, result_of

Region = tuple[int, int, int, int]


def checked_region(region: Region | None, header: Header) -> Box:
    whole = header.whole
    if region is None:
        return whole
    with suppress(TypeError):  # it does not have four whole numbers
        box = Box(*map(operator.index, region))
        if not box.is_empty and box.overlap(whole) == box:
            return box
    raise TDNetError(
        f"the region {region} is not inside this {whole.width}x{whole.height} picture; "
        "give left, top, right and bottom in pixels."
    )


def as_array(planes: Planes, shape: tuple[int, ...]) -> Any:
    """Packed planes become an array that other libraries take, on the same device."""
    if planes.gpu is None:
        return planes.to_host().reshape(shape)
    from tdnet.learned.cuda.arrays import DeviceArray
    from tdnet.learned.cuda.planes import DevicePlanes

    return DeviceArray(cast(DevicePlanes, planes), shape)


class Decoder:
    def __init__(self, models: Catalogue, machine: Machine, limits: Limits) -> None:
        self.models, self.machine, self.limits = models, machine, limits

    def unpacked(self, data: "TdnFile | Container", partial: bool = False) -> Container:
        container = (
            data if isinstance(data, Container) else unpack(tdn_bytes(data), self.limits, partial)
        )
        if container.missing:
            from tdnet.bitstream.prefix import check_holds_pixels

            check_holds_pixels(container)
        return container

    def image(self, container: Container, box: Box) -> Image.Image:
        return self._as_image(self._filled(container, box))

    def preview(self, container: Container) -> Image.Image:
        whole = container.header.whole
        if Part.MODE in container.parts:
            return self.reduced(container, whole, STRIDE)
        return self._as_image(self._filled(container, whole, preview=True))

    def reduced(self, container: Container, box: Box, factor: int) -> Image.Image:
        """It is near to what Pillow's `reduce` makes of `image`."""
        from tdnet.decoding.reduce import reduced

        image = reduced(self._filled, container, box, factor, self.machine.workers)
        return self._described(image, container, box, factor)

    def images(self, containers: Sequence[Attempt[Container]]) -> list[Attempt[Image.Image]]:
        def blank(container: Container) -> Canvas:
            return _host_canvas(container, container.header.whole)

        canvases = list(map(attempting(blank), containers))
        pairs = zip(canvases, self._fill(canvases), strict=True)
        return [refusal or attempting(self._as_image)(canvas) for canvas, refusal in pairs]

    def array(self, container: Container, box: Box, full_depth: bool = False) -> Any:
        """It lies on the backend's device."""
        count = Image.getmodebands(image_mode(container))
        if full_depth and Part.DEPTH in container.parts:
            values = self.values(container, box)
            if not self._coder_near(container.header).gpus:
                return values
            planes = self.empty(values.shape, container.header, values.dtype)
            planes.write(values)
            return as_array(planes, planes.shape)
        planes = self.empty((box.height, box.width, count), container.header)
        if Part.MODE in container.parts:
            image = self.image(container, box)
            levels = image.convert("L") if image.mode == "1" else image
            planes.write(np.atleast_3d(np.asarray(levels)))
        else:
            result_of(*self._fill([Canvas(container, box, planes)]))
            _tell_if_cut(container)
        return as_array(planes, planes.shape)

    def values(self, container: Container, box: Box) -> Pixels:
        """They are a deep picture's own, with its alpha, and on the host."""
        canvas = self._filled(container, box, full_depth=True)
        _tell_if_cut(container)
        return canvas.planes.to_host()

    def save_deep(
        self, container: Container, box: Box, file: BinaryIO, name: str, quality: int | None
    ) -> None:
        from tdnet.images.writing.deep import save_deep

        depth, own = stated_depth(container), container.parts.get(Part.OWN_ICC)
        assert depth is not None
        info = decoded_info(container, (box.width, box.height), 1, box[:2], self.limits)
        profile = own.unpack() if own else b""
        save_deep(self.values(container, box), depth, info, profile, file, name, quality)

    def colours(self, container: Container, box: Box, full_depth: bool = False) -> Pixels:
        """They are grey or RGB as the picture shows them, without alpha, and on the host."""
        if Part.MODE in container.parts:
            image = self.image(container, box)
            straight = image.convert("LA") if image.mode == "La" else image
            return np.asarray(straight.convert("RGBA" if image.mode == "P" else "RGB"))[..., :3]
        count = 1 if container.header.grey else 3
        return self._filled(container, box, count=count, full_depth=full_depth).planes.to_host()

    def fill_colours(self, canvases: Sequence[Canvas]) -> list[Attempt[None]]:
        """Each canvas, on any device, takes what `colours` gives."""

        @attempting
        def through_pillow(canvas: Canvas) -> None:
            canvas.planes.write(self.colours(canvas.container, canvas.box))

        done = iter(self._fill([c for c in canvases if Part.MODE not in c.container.parts]))
        return [
            through_pillow(canvas) if Part.MODE in canvas.container.parts else next(done)
            for canvas in canvases
        ]

    def empty(self, shape: tuple[int, ...], header: Header, dtype: np.dtype[Any] = BYTES) -> Planes:
        return self._coder_near(header).empty(shape, dtype)

    def _coder_near(self, header: Header) -> LearnedCoder:
        """A file that may need no model is not refused for the lack of its own."""
        return self.machine.coder(self.models.default if header.window else self._model_of(header))

    def _filled(self, container: Container, box: Box, **options: Any) -> Canvas:
        canvas = _host_canvas(container, box, **options)
        result_of(*self._fill([canvas], canvas.preview))
        return canvas

    def _fill(
        self, canvases: Sequence[Attempt[Canvas]], preview: bool = False
    ) -> list[Attempt[None]]:
        decoder_for = self._previewer_for if preview else self._decoder_for
        return compose(canvases, decoder_for, self.machine.workers, self.limits)

    def _as_image(self, canvas: Canvas) -> Image.Image:
        container, pixels = canvas.container, canvas.planes.to_host()
        if own := own_mode(container):
            from tdnet.images.own_values import restored

            image = restored(pixels, own)
            if image.mode != image_mode(container):
                image = image.convert(own.palette_mode)
        else:
            with timing.stage("assemble"):
                image = as_image(pixels, stored_mode(container), self.machine.workers)
        return self._described(image, container, canvas.box, STRIDE if canvas.preview else 1)

    def _described(
        self, image: Image.Image, container: Container, box: Box, shrunk: int
    ) -> Image.Image:
        describe(image, container, shrunk, box[:2], self.limits)
        _tell_if_cut(container)
        return image

    def _decoder_for(self, header: Header) -> DecodeLearned:
        return self.machine.coder(self._model_of(header)).decode

    def _previewer_for(self, header: Header) -> DecodeLearned:
        model = self._model_of(header)
        if not model.manifest.mean_planes:
            raise TDNetError("this model has no mean channels to preview; decode the picture.")
        return self.machine.previewer(model).preview

    def _model_of(self, header: Header) -> Model:
        model = self.models.for_decoding(header.model_id)
        if header.block != model.manifest.block:
            raise damaged("its padding is not that of its model")
        return model


def _host_canvas(
    container: Container,
    box: Box,
    count: int = 0,
    preview: bool = False,
    full_depth: bool = False,
    shrink: int = 1,
) -> Canvas:
    """It has all the planes that the file stores, unless `count` says how many."""
    frame = box.to_positions() if preview else box
    shape = frame.height, frame.width, count or len(stored_mode(container))
    depth = stated_depth(container) if full_depth else None
    planes = HostPlanes.empty(shape, BYTES if depth is None else depth.dtype)
    return Canvas(container, box, planes, preview, depth is not None, shrink)


def _tell_if_cut(container: Container) -> None:
    if container.missing:
        from tdnet.bitstream.prefix import notice_of_cut

        notify(notice_of_cut(container))
