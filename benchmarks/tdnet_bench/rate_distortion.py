"""Rate and distortion from real files, for TDNet and its peers."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from PIL import Image

from tdnet.codec import Codec
from tdnet.commands.terminal import progress
from tdnet.quality import bits_per_pixel, psnr
from tdnet_bench.bd_rate import METRICS, Point, bd_rate
from tdnet_bench.inputs import Sample, environment, library_versions, set_digest
from tdnet_bench.journal import Journal
from tdnet_bench.metrics import ms_ssim
from tdnet_bench.peers import Peer
from tdnet_bench.ssimulacra import ssimulacra2

QUALITY_CURVE, GROUP_CURVE = "TDNet", "TDNet groups"
QUALITIES = (5, 20, 35, 50, 65, 80, 95)
_KODAK_DIGEST = "77c5a61516a74680"


@dataclass(frozen=True)
class Contender:
    name: str
    description: str
    identity: object  # what its results depend on, besides the picture and the setting
    settings: Sequence[int]
    encode: Callable[[Image.Image, int], bytes]
    decode: Callable[[bytes], Image.Image]


def contenders(codec: Codec, peers: Sequence[Peer]) -> list[Contender]:
    manifest = codec._model.manifest

    def ours(name: str, option: str, settings: Sequence[int]) -> Contender:
        def encode(image: Image.Image, setting: int) -> bytes:
            options: dict[str, Any] = {option: setting}
            return codec.encode(image, **options)

        return Contender(
            name, f"by {option}", (manifest, codec.backend), settings, encode, codec.decode
        )

    own = [ours(GROUP_CURVE, "group", range(1, len(manifest.groups) + 1))]
    if manifest.layer == "aligned":  # the paper's layer is trained for its groups alone
        own.insert(0, ours(QUALITY_CURVE, "quality", QUALITIES))
    return own + [
        Contender(p.name, p.description, p.description, p.settings, p.encode, p.decode)
        for p in peers
    ]


def measure(
    samples: Sequence[Sample], codec: Codec, peers: Sequence[Peer], journal: Journal
) -> dict[str, Any]:
    field, versions = contenders(codec, peers), library_versions()
    rows: list[Point] = []
    total = len(samples) * sum(len(contender.settings) for contender in field)
    with progress("measuring", total) as advance:
        for sample in samples:
            image = sample.load()
            for contender in field:
                for setting in contender.settings:
                    identity = (
                        sample.digest,
                        contender.name,
                        contender.identity,
                        setting,
                        versions,
                    )
                    found = journal.once(identity, partial(_point, contender, image, setting))
                    rows.append(
                        {"picture": sample.name, "codec": contender.name, "setting": setting}
                        | found
                    )
                    advance(f"{sample.name}: {contender.name}")
    curves = {c.name: _mean_curve(c, rows) for c in field}
    if set_digest(samples) == _KODAK_DIGEST:
        curves |= _published_curves()
    return {
        "kind": "rd",
        "environment": environment(codec),
        "pictures": len(samples),
        "set": set_digest(samples),
        "groups": [{"group": point["setting"], **point} for point in curves[GROUP_CURVE]["points"]],
        "curves": curves,
        "bd_rates": _bd_rates(curves),
        "per_picture": rows,
    }


def _point(contender: Contender, image: Image.Image, setting: int) -> Point:
    data = contender.encode(image, setting)
    pair = np.asarray(image), np.asarray(contender.decode(data).convert("RGB"))
    return {
        "bytes": len(data),
        "bpp": bits_per_pixel(len(data), *image.size),
        "psnr": psnr(*pair),
        "ms_ssim": ms_ssim(*pair),
        "ssimulacra2": ssimulacra2(*pair) if min(image.size) >= 8 else None,
    }


def _mean_curve(contender: Contender, rows: Sequence[Point]) -> dict[str, Any]:
    points = []
    for setting in contender.settings:
        chosen = [
            row for row in rows if (row["codec"], row["setting"]) == (contender.name, setting)
        ]
        columns = {name: [row[name] for row in chosen] for name in ("bpp", *METRICS)}
        # A mean over only some of the pictures would not belong to the mean rate.
        means = {
            name: None if None in values else fmean(values) for name, values in columns.items()
        }
        points.append({"setting": setting, **means})
    return {"published": False, "source": contender.description, "points": points}


def _published_curves() -> dict[str, Any]:
    entries = json.loads(Path(__file__).with_name("published_kodak.json").read_text("utf-8"))
    return {
        f"{entry['name']} (published)": {
            "published": True,
            "source": entry["source"],
            "points": [
                dict(zip(("bpp", "psnr", "ms_ssim"), p, strict=True))
                for p in entry["bpp_psnr_msssim"]
            ],
        }
        for entry in entries
    }


def _bd_rates(curves: dict[str, Any]) -> list[Point]:
    return [
        {"test": test, "anchor": anchor, **found}
        for test in (QUALITY_CURVE, GROUP_CURVE)
        for anchor in curves
        for metric in METRICS
        if test in curves and anchor not in (test, GROUP_CURVE)
        if (found := bd_rate(curves[anchor]["points"], curves[test]["points"], metric))
    ]
