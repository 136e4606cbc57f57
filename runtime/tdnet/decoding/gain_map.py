"""A file's gain map is decoded only for an output that can hold it."""

import math

from PIL import Image

from tdnet.bitstream.container import Container, Part, unpack
from tdnet.bitstream.fields import damaged
from tdnet.bitstream.tiling import Box
from tdnet.decoding.decode import Decoder
from tdnet.errors import TDNetError
from tdnet.images.metadata.gain_parameters import GainParameters
from tdnet.images.ultra_hdr import GainMap


def decode_gain_map(decoder: Decoder, container: Container, box: Box) -> GainMap:
    """The map is stretched over the whole picture, and `box` is in the picture's pixels."""
    try:
        inner = unpack(container.parts[Part.GAIN_MAP].data, decoder.limits)
    except TDNetError as error:
        raise damaged("its gain map is not a picture") from error
    stated = inner.parts.get(Part.GAIN_PARAMETERS)
    parameters = stated and GainParameters.from_iso(stated.unpack())
    whole, own = container.header.whole, inner.header.whole
    if not parameters or inner.has_alpha or own.overlap(whole) != own:
        raise damaged("its gain map does not suit it")
    scales = 2 * (own.width / whole.width, own.height / whole.height)
    left, top, right, bottom = (edge * scale for edge, scale in zip(box, scales, strict=True))
    near = Box(int(left), int(top), math.ceil(right), math.ceil(bottom)).overlap(own)
    levels = Image.fromarray(decoder.colours(inner, near).squeeze(2 if inner.header.grey else ()))
    if box != whole:
        size = max(round(right - left), 1), max(round(bottom - top), 1)
        ends = min(right - near.left, near.width), min(bottom - near.top, near.height)
        levels = levels.resize(size, box=(left - near.left, top - near.top, *ends))
    profile = inner.parts[Part.ICC].unpack() if Part.ICC in inner.parts else b""
    return GainMap(levels, parameters, profile)
