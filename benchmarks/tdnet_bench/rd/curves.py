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

from tdnet.bitstream.container import unpack
from tdnet.bitstream.info import bits_per_pixel
from tdnet.bitstream.tiling import latent_grid, tiles_touching
from tdnet.coding.codec import Codec
from tdnet.coding.effort import DEFAULT_EFFORT
from tdnet.engine.steps import log_step_of
from tdnet.images.psnr import psnr
from tdnet.support.terminal import progress
from tdnet_bench.journal import Journal
from tdnet_bench.metrics.bd_rate import METRICS, Point, bd_rate
from tdnet_bench.metrics.ms_ssim import ms_ssim
from tdnet_bench.metrics.ssimulacra2 import ssimulacra2
from tdnet_bench.peers import Peer
from tdnet_bench.samples import Sample, environment, library_versions, set_digest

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


@dataclass(frozen=True)
class Choice:
    """Which of TDNet's files to make, and what to measure."""

    effort: int = DEFAULT_EFFORT
    groups: Sequence[int] = ()  # if any, only these, and no quality curve
    psnr_only: bool = False


def contenders(codec: Codec, peers: Sequence[Peer], choice: Choice) -> list[Contender]:
    manifest = codec.models.default.manifest

    def ours(name: str, option: str, settings: Sequence[int]) -> Contender:
        def encode(image: Image.Image, setting: int) -> bytes:
            options: dict[str, Any] = {option: setting, "effort": choice.effort}
            return codec.encode(image, **options)

        description = f"by {option}, at effort {choice.effort}"
        identity = (manifest, codec.backend, choice.effort)
        return Contender(name, description, identity, settings, encode, codec.decode)

    groups = sorted(set(choice.groups)) or range(1, len(manifest.groups) + 1)
    own = [ours(GROUP_CURVE, "group", groups)]
    # The paper's layer is trained for its groups alone.
    if manifest.layer == "aligned" and not choice.groups:
        own.insert(0, ours(QUALITY_CURVE, "quality", QUALITIES))
    return own + [
        Contender(p.name, p.description, p.description, p.settings, p.encode, p.decode)
        for p in peers
    ]


def measure(
    samples: Sequence[Sample], codec: Codec, peers: Sequence[Peer], choice: Choice, journal: Journal
) -> dict[str, Any]:
    field, versions = contenders(codec, peers, choice), library_versions()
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
                        choice.psnr_only,
                    )
                    work = partial(_point, codec, contender, image, setting, choice.psnr_only)
                    found = journal.once(identity, work)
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


def _point(
    codec: Codec, contender: Contender, image: Image.Image, setting: int, psnr_only: bool
) -> Point:
    data = contender.encode(image, setting)
    pair = np.asarray(image), np.asarray(contender.decode(data).convert("RGB"))
    layered = contender.name == GROUP_CURVE
    return {
        "bytes": len(data),
        **({"factor_bytes": _factor_bytes(codec, data)} if layered else {}),
        "bpp": bits_per_pixel(len(data), *image.size),
        "psnr": psnr(*pair),
        "ms_ssim": None if psnr_only else ms_ssim(*pair),
        "ssimulacra2": None if psnr_only or min(image.size) < 8 else ssimulacra2(*pair),
    }


def _factor_bytes(codec: Codec, data: bytes) -> int:
    """What the file's tiles take with every symbol zero: their factors and chunk ranges."""
    container, model = unpack(data, codec.limits), codec.models.default
    header = container.header
    grid = latent_grid(header.width, header.height, header.block)
    truncation, rate = model.truncation(header.group), log_step_of(header.step_code)
    total = 0
    for tile, stream in zip(tiles_touching(grid, grid), container.tiles, strict=True):
        code = model.coder.decode(stream, (tile.height, tile.width), rate, truncation)
        total += len(model.coder.encode(code._replace(symbols=0 * code.symbols), rate, truncation))
    return total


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
        if contender.name == GROUP_CURVE:
            factors, whole = (sum(row[key] for row in chosen) for key in ("factor_bytes", "bytes"))
            means["factor share"] = factors / whole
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
