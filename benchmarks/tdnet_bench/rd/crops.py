"""Spots of a picture from TDNet and from AVIF at Pillow's defaults, in files of one size."""

import base64
import io
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from tdnet.bitstream.info import bits_per_pixel
from tdnet.codec import Codec
from tdnet.errors import TDNetError
from tdnet.metrics.psnr import psnr
from tdnet_bench.journal import Journal
from tdnet_bench.peers import DEFAULT_AVIF, Peer, choose_peers
from tdnet_bench.rd.contenders import OwnFiles, model_name
from tdnet_bench.samples import Sample

Spot = tuple[int, int, int, int]  # left, top, right, bottom

CROP_SIDE = 160
_BITS_PER_PIXEL = (0.2, 0.5, 1.0)
_WITH_ALL_PEERS = 0.5  # finding a peer's setting takes seven encodes, so the others come once


class _Rendering(NamedTuple):
    codec: str
    size: int  # bytes
    image: Image.Image


def spread_evenly(samples: Sequence[Sample], count: int) -> list[Sample]:
    count = min(count, len(samples))
    return [samples[(2 * index + 1) * len(samples) // (2 * count)] for index in range(count)]


def equal_size_crops(
    sample: Sample,
    codec: Codec,
    files: OwnFiles,
    peers: Sequence[Peer],
    peer_journal: Journal,
    rates: Sequence[float] = _BITS_PER_PIXEL,
) -> list[dict[str, Any]]:
    """A row of views for each rate and spot. AVIF's file sets the size, which ours may not pass."""
    image = sample.load()
    avif, _ = choose_peers([DEFAULT_AVIF.name])  # empty if this Pillow has none
    others = [peer for peer in peers if peer not in avif]

    def render(peer: Peer, size: int) -> _Rendering:
        identity = ("setting", sample.digest, peer.name, peer.description, peer.version, size)
        setting = peer_journal.once(identity, partial(_nearest_setting, peer, image, size))
        data = peer.encode(image, setting)
        return _Rendering(peer.name, len(data), peer.decode(data).convert("RGB"))

    rows = []
    for bpp in rates:
        size = max(round(bpp * image.width * image.height / 8), 1)
        beside = [render(peer, size) for peer in avif]
        size = beside[0].size if beside else size
        if bpp == _WITH_ALL_PEERS:
            beside += [render(peer, size) for peer in others]
        renderings = [_render_ours(image, codec, files, size), *beside]
        rows += [
            {
                "picture": sample.name,
                "bpp": bpp,
                "spot": name,
                "views": _views(image, renderings, spot),
            }
            for name, spot in _spots(image).items()
        ]
    return rows


def _render_ours(image: Image.Image, codec: Codec, files: OwnFiles, size: int) -> _Rendering:
    encode = partial(codec.encode, image, tune=files.tune, effort=files.effort)
    try:
        data = encode(size=size)
    except TDNetError:  # no file of ours is that small; the caption has the true size
        data = encode(quality=0)
    return _Rendering(model_name(codec, files.tune), len(data), codec.decode(data))


def _nearest_setting(peer: Peer, image: Image.Image, size: int) -> int:
    @cache
    def size_at(setting: int) -> int:
        return len(peer.encode(image, setting))

    settings = range(1, 96)
    place = bisect_left(settings, size, key=size_at)
    either_side = settings[max(place - 1, 0) : place + 1]
    return min(either_side, key=lambda setting: abs(size_at(setting) - size))


def _spots(image: Image.Image) -> dict[str, Spot]:
    """Ringing and lost detail show in the busiest square; banding and seams in the calmest."""
    width, height = (min(side, CROP_SIDE) for side in image.size)
    spots = [
        (left, top, left + width, top + height)
        for left in range(0, image.width - width + 1, width)
        for top in range(0, image.height - height + 1, height)
    ]
    grey = image.convert("L")
    spots.sort(key=lambda spot: float(np.std(np.asarray(grey.crop(spot)))))
    return {"busiest": spots[-1]} | ({"calmest": spots[0]} if len(spots) > 1 else {})


def _views(
    original: Image.Image, renderings: Sequence[_Rendering], spot: Spot
) -> list[dict[str, str]]:
    views = [{"codec": "original", "png": _png(original.crop(spot))}]
    for name, size, image in renderings:
        bpp = bits_per_pixel(size, *original.size)
        note = f"{bpp:.3f} bpp, {psnr(np.asarray(original), np.asarray(image)):.2f} dB"
        views.append({"codec": name, "png": _png(image.crop(spot)), "note": note})
    return views


def _png(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode()
