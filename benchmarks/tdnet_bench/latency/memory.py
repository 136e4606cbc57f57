"""Time and peak memory by picture size, and memory over many pictures, each in a new process."""

import itertools
import json
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from tdnet.bitstream.info import bits_per_pixel
from tdnet.default_codec import CodecSettings
from tdnet_bench.latency.processes import codec_options, run_python
from tdnet_bench.samples import Sample

# A mosaic of 2.4 megapixels then has all of Kodak in it, so larger ones have the same content.
_PATCH_SIDE = 256


def measure_size(
    samples: Sequence[Sample], settings: CodecSettings, tune: str | None, megapixels: float
) -> dict[str, Any]:
    """On a 3:2 mosaic of the samples. Each direction has its own process."""
    image = mosaic_of(samples, megapixels)
    row: dict[str, Any] = {"megapixels": megapixels, "threads": settings.threads}
    with tempfile.TemporaryDirectory() as name:
        picture, file = Path(name, "mosaic.ppm"), Path(name, "mosaic.tdn")
        image.save(picture)
        for way in ("encode", "decode"):
            found = _probe(way, settings, tune, picture, file)
            row[f"{way} ms/MP"] = found["seconds"] * 1e9 / (image.width * image.height)
            row[f"{way} peak MB"] = found["peak"]
        return row | {"bpp": bits_per_pixel(file.stat().st_size, *image.size)}


def measure_endurance(
    samples: Sequence[Sample], settings: CodecSettings, tune: str | None, count: int
) -> list[dict[str, float]]:
    """Resident memory as pictures of many sizes pass through one Codec."""
    with tempfile.TemporaryDirectory() as name:
        picture = Path(name, "mosaic.ppm")
        mosaic(samples, 768, 768).save(picture)
        rows: list[dict[str, float]] = _probe("endure", settings, tune, picture, count)
    return rows


def mosaic_of(samples: Sequence[Sample], megapixels: float) -> Image.Image:
    height = max(round(math.sqrt(megapixels * 1e6 / 1.5)), 1)
    return mosaic(samples, height * 3 // 2, height)


def _probe(task: str, settings: CodecSettings, tune: str | None, *arguments: object) -> Any:
    options = json.dumps(codec_options(settings) | {"tune": tune})
    printed = run_python("-m", "tdnet_bench.latency.probe", task, options, *arguments)
    return json.loads(printed.splitlines()[-1])


def mosaic(samples: Sequence[Sample], width: int, height: int) -> Image.Image:
    image, patches = Image.new("RGB", (width, height)), itertools.cycle(map(_centre, samples))
    top = 0
    while top < height:
        left, lowest = 0, height
        while left < width:
            patch = next(patches)
            image.paste(patch, (left, top))
            left, lowest = left + patch.width, min(lowest, patch.height)
        top += lowest
    return image


def _centre(sample: Sample) -> Image.Image:
    image = sample.load()
    width, height = (min(side, _PATCH_SIDE) for side in image.size)
    left, top = (image.width - width) // 2, (image.height - height) // 2
    return image.crop((left, top, left + width, top + height))
