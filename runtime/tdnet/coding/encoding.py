"""A picture to the bytes of its file: header, alpha and metadata around the pipeline's tiles."""

from typing import NamedTuple

from tdnet.bitstream.alpha import pack_alpha
from tdnet.bitstream.container import Container, GroupHeader, Header, Packed, Part, pack, unpack
from tdnet.bitstream.tiling import Box
from tdnet.coding.decoding import decode_pixels
from tdnet.coding.effort import passes_for
from tdnet.coding.forecast import Forecast
from tdnet.coding.pipeline import Pipeline
from tdnet.coding.rate_target import RateTarget, meet_target
from tdnet.engine.catalogue import Catalogue
from tdnet.engine.folder import Model
from tdnet.images.picture import Picture
from tdnet.images.psnr import psnr
from tdnet.limits import Limits


class Request(NamedTuple):
    """How to encode, whatever the picture."""

    model: Model
    target: RateTarget
    passes: int  # of rounding again


def make_request(models: Catalogue, target: RateTarget, tune: str | None, effort: int) -> Request:
    """Refuses whatever can be refused before a picture is read."""
    model = models.for_encoding(tune, aims_at_psnr=target.psnr is not None)
    passes = passes_for(effort, model.manifest)
    if target.group is not None:
        model.group(target.group)
    return Request(model, target, passes)


def encode_picture(pipeline: Pipeline, picture: Picture, request: Request, limits: Limits) -> bytes:
    manifest = request.model.manifest
    height, width, planes = picture.pixels.shape
    limits.check_metadata(sum(map(len, picture.metadata.values())))
    parts = {kind: Packed.of(content) for kind, content in picture.metadata.items()}
    if picture.alpha is not None:
        from tdnet.images.hidden import with_hidden_colour_filled

        parts[Part.ALPHA] = pack_alpha(picture.alpha)
        picture = with_hidden_colour_filled(picture)
    template = Header(manifest.model_id, width, height, planes == 1, manifest.block, 0, None)

    rgb = picture.rgb()

    def encode_at(code: int, group: GroupHeader | None = None) -> bytes:
        header = template._replace(step_code=code, group=group)
        tiles = pipeline.encode(rgb, header)
        for _ in range(request.passes):
            tiles = pipeline.refine(rgb, Container(header, {}, tiles))
        return pack(Container(header, parts, tiles))

    def measure(data: bytes) -> float:
        decoded = decode_pixels(pipeline, unpack(data, limits), Box(0, 0, width, height))
        return psnr(picture.pixels, decoded, picture.alpha)

    def make_forecast() -> Forecast:
        return Forecast(rgb, manifest.arch, len(pack(Container(template, parts, []))))

    return meet_target(request.target, request.model, make_forecast, encode_at, measure)
