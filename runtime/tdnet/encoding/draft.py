"""A draft is a picture that has been surveyed, and of which a file can be made at any rate."""

import math

from tdnet.bitstream.container import Container, Part, unpack
from tdnet.encoding.layers import LayerEncoder
from tdnet.encoding.lossless import LosslessCeiling
from tdnet.encoding.rate.forecast import Forecast
from tdnet.encoding.rate.target import Rate
from tdnet.encoding.request import Request
from tdnet.encoding.writer import FileWriter
from tdnet.learned.interface import Streams
from tdnet.metrics.psnr import psnr

# Up to this size WebP's own header counts, and a model that makes no error may take fewer bytes.
_TINY_PIXELS = 32 * 32


class Draft:
    def __init__(self, writer: FileWriter, request: Request) -> None:
        self._writer, self._request = writer, request
        self.layers = layers = LayerEncoder(writer.picture, request)
        self.area = layers.header.width * layers.header.height
        self._ceiling = LosslessCeiling(
            writer.picture, layers.picture, layers.has_graphics, request, writer.file
        )

    def file_at(self, rate: Rate, tiles: Streams | None = None) -> bytes:
        """`tiles` are those of `layers.job(rate)`, if that has been done."""
        layers = self.layers.both(rate, tiles)
        data = self._writer.file(layers)
        if rate.group:
            return data
        if Part.EXACT in layers.parts and self.area <= _TINY_PIXELS:
            learned = self.learned_file_at(rate)
            if len(learned) < len(data) and self.psnr_of(learned) == math.inf:
                data = learned
        return self._ceiling.applied_to(data, self._writer.metadata_size)

    def learned_file_at(self, rate: Rate) -> bytes:
        return self._writer.file(self.layers.learned(rate))

    def psnr_of(self, data: bytes) -> float:
        picture, container = self._writer.picture, unpack(data, self._request.limits)
        decoded = self._request.decoder.colours(container, container.header.whole)
        return psnr(picture.pixels, decoded, picture.alpha)

    def forecast(self) -> Forecast:
        overhead = len(self._writer.file(Container(self.layers.header, {}, [])))
        return Forecast(self.layers.picture.rgb(), self._request.model.manifest.response, overhead)
