"""A picture's alpha takes the smallest of its codings."""

from tdnet.bitstream.alpha import pack_alpha
from tdnet.bitstream.container import Part, pack
from tdnet.bitstream.fields import Packed
from tdnet.bitstream.tiling import Box
from tdnet.encoding.layers import LayerEncoder
from tdnet.encoding.rate.target import Rate
from tdnet.encoding.request import Request
from tdnet.exact.pieces import code_pieces, piece_boxes
from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels


def encode_alpha(alpha: Pixels, request: Request) -> dict[Part, Packed]:
    """One part holds it."""
    (height, width), plane = alpha.shape, alpha[..., None]
    whole, boxes = Box(0, 0, width, height), piece_boxes(width, height, has_graphics=False)
    workers = request.machine.workers
    codings = {
        Part.ALPHA: pack_alpha(alpha),
        Part.WEBP_ALPHA: code_pieces(
            boxes, lambda box: (plane[box.within(whole)], None), request.effort, workers
        ),
    }
    if request.alpha_quality is not None:
        # A haze over what should be clear, or a hole in what should be solid, is plain to see.
        layers = LayerEncoder(Picture(plane), request, (alpha == 0) | (alpha == 255))
        inner = layers.both(Rate.of_quality(request.alpha_quality, request.model))
        codings[Part.LOSSY_ALPHA] = Packed.as_it_is(pack(inner))
    kind = min(codings, key=lambda kind: len(codings[kind].data))
    return {kind: codings[kind]}
