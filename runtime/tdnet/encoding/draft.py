"""A draft is a picture that has been surveyed, and of which a file can be made at any rate."""

import numpy as np

from tdnet.bitstream.container import Container, Part, unpack
from tdnet.bitstream.header import step_of
from tdnet.encoding.fine import with_the_worst_marked
from tdnet.encoding.layers import LayerEncoder
from tdnet.encoding.lossless import LosslessCeiling, is_map, lossless_container
from tdnet.encoding.rate.forecast import Forecast
from tdnet.encoding.rate.target import Rate
from tdnet.encoding.request import Request
from tdnet.encoding.writer import FileWriter
from tdnet.learned.interface import EncodeJob, Streams
from tdnet.metrics.psnr import psnr
from tdnet.model.steps import SQUARED_STEPS_PER_BIT
from tdnet.support.cached import cached

_ERROR_WEIGHT = 3  # over a photograph's, since an error shows more on text and flat colour
_LEAST_CARE = 50  # at lower qualities, error is priced as at this one
_LEAST_GAIN = 250  # bytes, for which more error is accepted
# Up to this size WebP's own header counts, and a model that makes no error may take fewer bytes.
_TINY_PIXELS = 32 * 32


class Draft:
    def __init__(self, writer: FileWriter, request: Request) -> None:
        self._writer, self._request = writer, request
        self.layers = layers = LayerEncoder(writer.picture, request)
        self.area = layers.header.width * layers.header.height
        self.is_deep = writer.picture.depth is not None
        self.can_be_lossless = writer.original.altered is None
        self.metadata_size = writer.metadata_size
        self._ceiling = LosslessCeiling(
            writer.picture, layers.picture, layers.has_graphics, request, writer.file
        )

    @cached
    def map_file(self) -> bytes | None:
        """A palette's indices may be labels, which no colours could stand for."""
        indexed = self._writer.picture.indexed
        if indexed is None or self._request.target.group or not is_map(self._writer.picture):
            return None
        return self._writer.file(lossless_container(indexed, self._request))

    def job(self, rate: Rate) -> EncodeJob | None:
        return None if self.map_file else self.layers.job(rate)

    def file_at(self, rate: Rate, tiles: Streams | None = None) -> bytes:
        """Where the layers are in doubt, it codes both ways. `tiles` are those of `job`."""
        if self.map_file:
            return self.map_file
        layers = self.layers.both(rate, tiles)
        data = self._file(layers, rate)
        if Part.EXACT in layers.parts and self._is_in_doubt(layers, rate):
            learned = self.learned_file_at(rate)
            if len(learned) < len(data):
                harm = self._price(self.psnr_of(learned), rate)
                harm -= self._price(self.psnr_of(data), rate)
                if harm <= 0 or harm + _LEAST_GAIN < len(data) - len(learned):
                    return learned
        return data

    def mixed_file_at(self, rate: Rate) -> bytes:
        return self._file(self.layers.both(rate), rate)

    def learned_file_at(self, rate: Rate) -> bytes:
        return self._file(self.layers.learned(rate), rate)

    def psnr_of(self, data: bytes) -> float:
        picture, container = self._writer.original, unpack(data, self._request.limits)
        decoded = self._request.decoder.colours(container, container.header.whole, full_depth=True)
        return psnr(picture.pixels, decoded, picture.alpha, self._writer.picture.depth)

    def forecast(self, with_overhead: bool = True) -> Forecast:
        """It is of the learned layer alone."""
        empty = Container(self.layers.header, {}, [])
        overhead = len(self._writer.file(empty)) if with_overhead else 0
        return Forecast(self.layers.picture.rgb(), self._request.model.manifest.response, overhead)

    def _file(self, layers: Container, rate: Rate) -> bytes:
        data = self._writer.file(layers)
        if layers.header.exact_alpha and self._request.alpha_quality is not None:
            data = min(data, self._writer.file(self.layers.both(rate, may_join=False)), key=len)
        if not (rate.group or self.layers.is_signal):
            runs_left = 1 if layers.tiles else self.layers.share_of_runs_left(rate)
            has_copies = Part.EXACT in layers.parts
            data = self._ceiling.applied_to(data, self.metadata_size, has_copies, runs_left)
        if self.is_deep and rate.quality == 100:
            data = with_the_worst_marked(data, self._writer.original, self._request)
        return data

    def _is_in_doubt(self, layers: Container, rate: Rate) -> bool:
        """The forecast is rough, so it need only come near to favouring the learned layer."""
        size = len(layers.parts[Part.EXACT].data) + sum(map(len, layers.tiles))
        if size < _LEAST_GAIN:
            return self.area <= _TINY_PIXELS
        forecast, code = self.forecast(with_overhead=False), np.array([rate.step_code])
        harm = self.layers.exact_share * self._price(forecast.psnr(code)[0], rate)
        return bool(forecast.size(code)[0] + harm < 1.25 * size)

    def _price(self, decibels: float, rate: Rate) -> float:
        """The error of a picture with this PSNR is worth so many bytes."""
        squares = 3 * self.area * 10 ** (-decibels / 10)
        step = step_of(min(rate.step_code, self._request.model.quality_code(_LEAST_CARE)))
        return _ERROR_WEIGHT * squares / (SQUARED_STEPS_PER_BIT * step**2) / 8
