"""A container to an array on a GPU. What the model makes stays there, and the rest is sent up."""

from collections.abc import Callable

import numpy as np
from PIL import Image

from tdnet.bitstream.alpha import lossy_alpha
from tdnet.bitstream.container import ALPHA_PARTS, Container, Part
from tdnet.bitstream.exact_layer import learned_area
from tdnet.bitstream.header import Header
from tdnet.bitstream.modes import image_mode
from tdnet.bitstream.tiling import Box
from tdnet.decoding.canvas import Canvas
from tdnet.decoding.decode import Decoder, as_array
from tdnet.learned.base import DeviceBackend
from tdnet.learned.cuda.arrays import DeviceArray
from tdnet.learned.cuda.views import View
from tdnet.learned.pipeline import Pipeline
from tdnet.limits import Limits
from tdnet.support.threads import Workers


class DeviceDecoder:
    """The twin of `Decoder.image`."""

    def __init__(
        self, pipeline_for: Callable[[Header], Pipeline], workers: Workers, limits: Limits
    ) -> None:
        self._pipeline_for, self._workers, self._limits = pipeline_for, workers, limits
        self._on_host = Decoder(pipeline_for, workers, limits)

    def array(self, container: Container, box: Box, backend: DeviceBackend) -> DeviceArray:
        planes = Image.getmodebands(image_mode(container))
        array = backend.empty((box.height, box.width, planes))
        whole = array.view()
        if not container.parts.keys() & ALPHA_PARTS:
            self._layers(container, box, whole)
            return array
        self._layers(container, box, whole[:, :, :-1])
        if Part.LOSSY_ALPHA in container.parts and not container.lacks_alpha:
            self._layers(lossy_alpha(container, self._limits), box, whole[:, :, -1:])
        elif alpha := self._on_host.alpha(container, box):
            whole[:, :, -1:].upload(as_array(alpha))
        return array

    def _layers(self, container: Container, box: Box, target: View) -> None:
        header = container.header
        if header.window is None:
            self._pipeline_for(header).decode_into(container, box, target)
            return
        # The canvas's own alpha comes to be the opacity of the exact layer.
        canvas = Canvas("LA" if header.grey else "RGBA", box, False, self._workers)
        pieces = canvas.pieces_of(container, Part.EXACT)
        learned = learned_area(header.window, box, pieces)
        if learned is None:
            target.upload(as_array(self._on_host.layers(container, box)))
            return
        if learned.in_picture != box:
            target.clear()
        self._layers(container.learned(), learned.in_window, target[learned.in_picture.within(box)])
        canvas.paste_pieces(pieces, alpha_is_mask=True, blend=False)
        if bounds := canvas.image.getbbox():
            area = Box(*bounds).within(Box(0, 0, box.width, box.height))
            target[area].upload(np.asarray(canvas.image.crop(bounds)))
