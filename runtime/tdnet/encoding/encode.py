"""A picture to the bytes of its file: its layers at the rate asked for, its alpha and metadata."""

import math
from functools import cache

import numpy as np

from tdnet.bitstream.container import Container, Part, pack, unpack
from tdnet.bitstream.fields import Packed
from tdnet.bitstream.header import GroupHeader
from tdnet.bitstream.tiling import Box
from tdnet.decoding.decode import Decoder
from tdnet.encoding.alpha import encode_alpha
from tdnet.encoding.layers import LayerEncoder
from tdnet.encoding.lossless import LosslessCeiling, lossless_container
from tdnet.encoding.rate.forecast import Forecast
from tdnet.encoding.rate.target import meet_target
from tdnet.encoding.request import Request
from tdnet.encoding.sketch import sketch_for
from tdnet.images.picture import Picture
from tdnet.learned.pipelines import Pipelines
from tdnet.limits import Limits
from tdnet.metrics.psnr import psnr

# Up to this size WebP's own header counts, and a model that makes no error may take fewer bytes.
_TINY_PIXELS = 32 * 32


def encode_picture(
    pipelines: Pipelines, picture: Picture, request: Request, limits: Limits
) -> bytes:
    height, width, planes = picture.pixels.shape
    limits.check_metadata(sum(map(len, picture.metadata.values())))
    metadata = {kind: Packed.of(content) for kind, content in picture.metadata.items()}
    metadata_size = sum(len(part.data) for part in metadata.values())

    @cache
    def alpha() -> dict[Part, Packed]:
        return {} if picture.alpha is None else encode_alpha(pipelines, request, picture.alpha)

    def file_of(container: Container) -> bytes:
        has_alpha = container.has_alpha or Part.MODE in container.parts  # perhaps in a palette
        parts = {**metadata, **container.parts, **({} if has_alpha else alpha())}
        container = container._replace(parts=parts)
        data = pack(container)
        is_progressive = container.tiles and container.version > 1
        if is_progressive and (sketch := sketch_for(container, len(data), request.model)):
            return pack(container._replace(parts={**parts, Part.SKETCH: sketch}))
        return data

    if request.target.lossless:
        return file_of(lossless_container(picture, request, pipelines.workers))

    layers = LayerEncoder(pipelines, request, picture)
    ceiling = LosslessCeiling(
        picture, layers.picture, layers.has_graphics, request, pipelines.workers, file_of
    )

    def encode_at(code: int, group: GroupHeader | None = None) -> bytes:
        if group is not None:
            return file_of(layers.learned(code, group))
        mixed = layers.mixed(code)
        data = file_of(mixed)
        if Part.EXACT in mixed.parts and width * height <= _TINY_PIXELS:
            learned = file_of(layers.learned(code))
            if len(learned) < len(data) and measure(learned) == math.inf:
                data = learned
        return ceiling.applied_to(data, metadata_size)

    def encode_learned_at(code: int, group: GroupHeader | None = None) -> bytes:
        return file_of(layers.learned(code, group))

    def measure(data: bytes) -> float:
        decoder = Decoder(lambda _: pipelines.of(request.model), pipelines.workers, limits)
        decoded = decoder.layers(unpack(data, limits), Box(0, 0, width, height))
        return psnr(picture.pixels, np.atleast_3d(np.asarray(decoded))[..., :planes], picture.alpha)

    def make_forecast() -> Forecast:
        overhead = len(file_of(Container(layers.header, {}, [])))
        return Forecast(layers.picture.rgb(), request.model.manifest.arch, overhead)

    # Exact text has a least size, below which only the learned layer can go on.
    size, coarsest = request.target.most_bytes(width * height), request.model.quality_code(0)
    needs_less = (
        math.isfinite(size)
        and layers.has_graphics
        and (least := len(encode_at(coarsest))) > size
        and len(encode_learned_at(coarsest)) < least
    )
    encode = encode_learned_at if needs_less else encode_at
    return meet_target(request.target, request.model, make_forecast, encode, measure)
