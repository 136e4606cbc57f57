"""A container becomes a PIL image or an array here. PIL comes in only once the pixels are whole."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from PIL import Image

from tdnet.bitstream.container import Container
from tdnet.bitstream.fields import damaged
from tdnet.bitstream.header import Header
from tdnet.bitstream.modes import image_mode, own_mode, stored_mode
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.decoding.compose import Canvas, DecodeLearned, compose
from tdnet.errors import TDNetError
from tdnet.images.metadata.decoded import describe
from tdnet.images.pixels import Pixels, as_image
from tdnet.images.planes import HostPlanes, Planes
from tdnet.learned.machine import Machine
from tdnet.limits import Limits
from tdnet.model.catalogue import Catalogue
from tdnet.model.folder import Model
from tdnet.support import timing
from tdnet.support.attempts import Attempt, result_of

Region = tuple[int, int, int, int]


def checked_region(region: Region | None, header: Header) -> Box:
    whole = header.whole
    if region is None:
        return whole
    if len(region) == 4 and all(isinstance(edge, int | np.integer) for edge in region):
        box = Box(*map(int, region))
        if not box.is_empty and box.overlap(whole) == box:
            return box
    raise TDNetError(
        f"the region {tuple(region)} is not inside this {whole.width}x{whole.height} picture; "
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
        self._models, self._machine, self._limits = models, machine, limits

    def image(self, container: Container, box: Box, preview: bool = False) -> Image.Image:
        own = own_mode(container)
        if own is None:
            mode = stored_mode(container)
            pixels = self.pixels(container, box, len(mode), preview)
            with timing.stage("assemble"):
                image = as_image(pixels, mode, self._machine.workers)
        else:
            from tdnet.images.own_values import previewed, restored

            image = restored(self.pixels(container, box, len(own.stored_as)), own)
            if preview:
                image = previewed(image, own)
            elif image.mode != image_mode(container):
                image = image.convert(own.palette_mode)
        describe(image, container, STRIDE if preview else 1, (box.left, box.top), self._limits)
        return image

    def array(self, container: Container, box: Box) -> Any:
        """It lies on the backend's device."""
        count = Image.getmodebands(image_mode(container))
        planes = self.empty((box.height, box.width, count), container.header)
        if own_mode(container):
            image = self.image(container, box)
            planes.write(
                np.atleast_3d(np.asarray(image.convert("L") if image.mode == "1" else image))
            )
        else:
            result_of(*self.fill([Canvas(container, box, planes)]))
        return as_array(planes, planes.shape)

    def colours(self, container: Container) -> Pixels:
        """They are the whole picture's, as `image` would show them, and have no alpha."""
        header = container.header
        if own_mode(container):
            return np.asarray(self.image(container, header.whole).convert("RGBA"))[..., :3]
        return self.pixels(container, header.whole, 1 if header.grey else 3)

    def pixels(self, container: Container, box: Box, count: int, preview: bool = False) -> Pixels:
        """These are the first `count` of the planes that the file stores, on the host."""
        frame = box.to_positions() if preview else box
        planes = HostPlanes.empty((frame.height, frame.width, count))
        result_of(*self.fill([Canvas(container, box, planes, preview)]))
        return planes.to_host()

    def fill(self, canvases: Sequence[Canvas]) -> list[Attempt[None]]:
        """The canvases are all previews, or none is."""
        decoder_for = self._previewer_for if canvases[0].preview else self._decoder_for
        return compose(canvases, decoder_for, self._machine.workers, self._limits)

    def empty(self, shape: tuple[int, ...], header: Header) -> Planes:
        """A file that may need no model is not refused for the lack of its own."""
        model = self._models.default if header.window else self._model_of(header)
        return self._machine.coder(model).empty(shape)

    def _decoder_for(self, header: Header) -> DecodeLearned:
        return self._machine.coder(self._model_of(header)).decode

    def _previewer_for(self, header: Header) -> DecodeLearned:
        model = self._model_of(header)
        if not model.manifest.mean_planes:
            raise TDNetError("this model has no mean channels to preview; decode the picture.")
        return self._machine.previewer(model).preview

    def _model_of(self, header: Header) -> Model:
        model = self._models.for_decoding(header.model_id)
        if header.block != model.manifest.block:
            raise damaged("its padding is not that of its model")
        return model
