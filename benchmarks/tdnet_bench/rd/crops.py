"""One spot of a picture as each codec renders it, from files of about one size."""

import base64
import io
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from PIL import Image

from tdnet.bitstream.info import bits_per_pixel
from tdnet.coding.codec import Codec
from tdnet.images.psnr import psnr
from tdnet_bench.peers import Peer
from tdnet_bench.samples import Sample

_SIDE = 160
_QUALITY = 35


def equal_size_crops(sample: Sample, codec: Codec, peers: Sequence[Peer]) -> dict[str, Any]:
    image = sample.load()
    box = _busiest_box(image)
    ours = codec.encode(image, quality=_QUALITY)
    files = [("TDNet", ours, codec.decode(ours))]
    for peer in peers:
        data = _nearest_in_size(peer, image, len(ours))
        files.append((peer.name, data, peer.decode(data).convert("RGB")))
    views = [{"codec": "original", "png": _png(image.crop(box))}]
    for name, data, decoded in files:
        bpp, decibels = (
            bits_per_pixel(len(data), *image.size),
            psnr(np.asarray(image), np.asarray(decoded)),
        )
        views.append(
            {
                "codec": name,
                "png": _png(decoded.crop(box)),
                "note": f"{bpp:.3f} bpp, {decibels:.2f} dB",
            }
        )
    return {"picture": sample.name, "views": views}


def _nearest_in_size(peer: Peer, image: Image.Image, size: int) -> bytes:
    encode = cache(partial(peer.encode, image))
    settings = range(1, 96)
    place = bisect_left(settings, size, key=lambda setting: len(encode(setting)))
    either_side = settings[max(place - 1, 0) : place + 1]
    return min(map(encode, either_side), key=lambda data: abs(len(data) - size))


def _busiest_box(image: Image.Image) -> tuple[int, int, int, int]:
    grey = np.asarray(image.convert("L"))
    width, height = (min(side, _SIDE) for side in image.size)
    corners = [
        (x, y)
        for x in range(0, image.width - width + 1, width)
        for y in range(0, image.height - height + 1, height)
    ]
    left, top = max(corners, key=lambda at: grey[at[1] :, at[0] :][:height, :width].std())
    return left, top, left + width, top + height


def _png(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode()
