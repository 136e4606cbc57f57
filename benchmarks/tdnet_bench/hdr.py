"""OpenEXR pictures are made 10-bit PQ, and coded by TDNet and by AVIF."""

import hashlib
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import imagecodecs
import numpy as np
import OpenEXR

import tdnet
from tdnet.bitstream.depth import PQ, Depth
from tdnet.errors import TDNetError
from tdnet.images.colour.hdr import WHITE_NITS, pq_light
from tdnet.images.colour.spaces import CICP_PRIMARIES, SRGB_PRIMARIES, to_xyz
from tdnet.images.pixels import Pixels
from tdnet.metrics.psnr import psnr
from tdnet_bench.journal import Journal
from tdnet_bench.metrics.bd_rate import Point, bd_rate
from tdnet_bench.metrics.in_torch import hdr_cvvdp

AVIF, _SPEED = "AVIF", 6
_NITS_AT_1, _REC_2020, _BITS = 100, 9, 10
_TOP = 2**_BITS - 1
_NITS = WHITE_NITS * pq_light(np.arange(_TOP + 1) / _TOP)  # of each value
_AVIF_QUALITIES, _OWN_QUALITIES = (40, 50, 65, 80, 90), (20, 40, 60, 75, 90, 96)
_MEASURES = "cvvdp", "psnr"

Trip = Callable[[Pixels, int], tuple[bytes, Pixels]]


def measure_hdr(
    folder: Path, codec: tdnet.Codec, tunes: list[str | None], journal: Journal
) -> Point:
    """`journal` keeps only AVIF's points."""
    pictures = {path.name: in_pq(path) for path in sorted(folder.glob("*.exr"))}
    if not pictures:
        raise TDNetError(f"{folder} has no .exr pictures; give a folder that has some.")
    digests = {name: hashlib.sha256(values.data).hexdigest() for name, values in pictures.items()}
    rows: list[Point] = []
    for name, values in pictures.items():
        identity = AVIF, digests[name], _AVIF_QUALITIES, imagecodecs.avif_version()
        anchor = journal.once(identity, partial(_curve, values, _through_avif, _AVIF_QUALITIES))
        for tune in tunes:
            own = _curve(values, partial(_through_tdnet, codec, tune), _OWN_QUALITIES)
            rates = {
                metric: (bd_rate(anchor, own, metric) or {}).get("percent") for metric in _MEASURES
            }
            names = {"picture": name, "curve": f"TDNet {tune or ''}".strip()}
            rows.append(names | rates | {"points": own, "avif_points": anchor})
    means = [
        {"curve": curve} | {metric: _mean(rows, curve, metric) for metric in _MEASURES}
        for curve in dict.fromkeys(row["curve"] for row in rows)
    ]
    digest = hashlib.sha256("".join(sorted(digests.values())).encode()).hexdigest()[:16]
    return {"set": digest, "pictures": len(pictures), "means": means, "per_picture": rows}


def in_pq(path: Path) -> Pixels:
    """The file is taken to have sRGB's primaries. Each sample gets the nearest value."""
    try:
        channels = OpenEXR.File(str(path)).channels()
        light = channels["RGBA" if "RGBA" in channels else "RGB"].pixels[..., :3]
    except (RuntimeError, KeyError, IndexError) as error:
        raise TDNetError(f"{path} is no OpenEXR picture in RGB; leave it out.") from error
    turn = np.linalg.solve(to_xyz(CICP_PRIMARIES[_REC_2020]), to_xyz(SRGB_PRIMARIES))
    nits = _NITS_AT_1 * np.nan_to_num(light).astype(float) @ turn.T
    return np.asarray(np.searchsorted((_NITS[1:] + _NITS[:-1]) / 2, nits), np.uint16)


def _curve(values: Pixels, trip: Trip, qualities: tuple[int, ...]) -> list[Point]:
    score, points = hdr_cvvdp(_NITS[values]), []
    for quality in qualities:
        data, decoded = trip(values, quality)
        decibels = psnr(values, decoded, depth=Depth(values.dtype, _BITS, high=_TOP))
        bpp = 8 * len(data) / values[..., 0].size
        points.append(
            {"quality": quality, "bpp": bpp, "cvvdp": score(_NITS[decoded]), "psnr": decibels}
        )
    return points


def _as_avif(values: Pixels, quality: int, speed: int, matrix: int) -> bytes:
    tags: dict[str, Any] = {"primaries": _REC_2020, "transfer": PQ, "matrix": matrix}
    return bytes(
        imagecodecs.avif_encode(
            values, quality, speed=speed, bitspersample=_BITS, pixelformat="yuv444", **tags
        )
    )


def _through_avif(values: Pixels, quality: int) -> tuple[bytes, Pixels]:
    data = _as_avif(values, quality, _SPEED, matrix=_REC_2020)
    return data, imagecodecs.avif_decode(data)


def _through_tdnet(
    codec: tdnet.Codec, tune: str | None, values: Pixels, quality: int
) -> tuple[bytes, Pixels]:
    """It is given a lossless file, so that its own file states all that AVIF's does."""
    source = io.BytesIO(_as_avif(values, 100, speed=10, matrix=0))
    data = codec.encode(source, quality=quality, tune=tune)
    return data, np.from_dlpack(codec.decode_array(data, full_depth=True), device="cpu")


def _mean(rows: list[Point], curve: str, metric: str) -> float | None:
    rates = [row[metric] for row in rows if row["curve"] == curve]
    return None if None in rates else fmean(rates)
