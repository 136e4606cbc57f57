"""What must be measured in a new process: cold starts, and peak memory by picture size."""

import itertools
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from PIL import Image

from tdnet.coding.default_codec import CodecSettings
from tdnet.errors import TDNetError
from tdnet.images.write import OPTIONS
from tdnet_bench.latency.warm import QUALITY
from tdnet_bench.samples import Sample

_COLD_REPEATS = 9
_BASELINE = f"""
import sys, numpy, onnxruntime, PIL.Image
PIL.Image.fromarray(numpy.load(sys.argv[1])).save(sys.argv[2], **{OPTIONS["PNG"]})
"""


def _python(*arguments: object) -> str:
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False
    )
    if done.returncode:
        last = (done.stderr.strip().splitlines() or ["it was killed"])[-1]
        raise TDNetError(f"a measuring process failed ({last}); leave that --part out.")
    return done.stdout


def _codec_arguments(settings: CodecSettings) -> dict[str, Any]:
    engine = settings.engine_dir and str(settings.engine_dir)
    return {
        "engine": engine,
        "threads": settings.threads,
        "backend": settings.backend,
        "device": settings.device,
    }


def measure_cold_start(sample: Sample, settings: CodecSettings) -> dict[str, Any]:
    """Seconds for whole commands, beside a process that only imports and writes the same PNG."""
    flags = [
        f"--{name}={value}"
        for name, value in _codec_arguments(settings).items()
        if value is not None
    ]
    tdnet = ("-m", "tdnet")
    with tempfile.TemporaryDirectory() as name:
        source, file, array, png = (
            Path(name, end) for end in ("in.png", "a.tdn", "a.npy", "a.png")
        )
        sample.load().save(source)
        commands = {
            "encode": (*tdnet, "encode", source, "-f", "-o", file, "-q", QUALITY, *flags),
            "decode": (*tdnet, "decode", file, "-f", "-o", png, *flags),
            "baseline": ("-c", _BASELINE, array, png),
        }
        _python(*commands["encode"])
        _python(*commands["decode"])
        with Image.open(png) as decoded:
            np.save(array, np.asarray(decoded))
        seconds: dict[str, list[float]] = {key: [] for key in commands}
        for _, (key, command) in itertools.product(range(_COLD_REPEATS), commands.items()):
            start = time.perf_counter()
            _python(*command)
            seconds[key].append(time.perf_counter() - start)
    medians = {key: median(values) for key, values in seconds.items()}
    # Neighbouring runs share the host's load, so their differences vary less.
    over = float(np.median(np.subtract(seconds["decode"], seconds["baseline"])))
    return {"threads": settings.threads, **medians, "decode over baseline": over}


def measure_size(
    samples: Sequence[Sample], settings: CodecSettings, megapixels: float
) -> dict[str, Any]:
    """Time and peak memory on a 3:2 mosaic of the samples; each direction has its own process."""
    height = max(round(math.sqrt(megapixels * 1e6 / 1.5)), 1)
    mosaic = _mosaic(samples, height * 3 // 2, height)
    row: dict[str, Any] = {"megapixels": megapixels, "threads": settings.threads}
    with tempfile.TemporaryDirectory() as name:
        picture, file = Path(name, "mosaic.ppm"), Path(name, "mosaic.tdn")
        mosaic.save(picture)
        for way in ("encode", "decode"):
            found = _probe(way, settings, picture, file)
            row[f"{way} ms/MP"] = found["seconds"] * 1e9 / (mosaic.width * mosaic.height)
            row[f"{way} peak MB"] = found["peak"]
    return row


def measure_endurance(
    samples: Sequence[Sample], settings: CodecSettings, count: int
) -> list[dict[str, float]]:
    """Resident memory as pictures of many sizes pass through one Codec."""
    with tempfile.TemporaryDirectory() as name:
        picture = Path(name, "mosaic.ppm")
        _mosaic(samples, 768, 768).save(picture)
        rows: list[dict[str, float]] = _probe("endure", settings, picture, count)
    return rows


def _probe(task: str, settings: CodecSettings, *arguments: object) -> Any:
    codec = json.dumps(list(_codec_arguments(settings).values()))
    return json.loads(
        _python("-m", "tdnet_bench.latency.probe", task, codec, *arguments).splitlines()[-1]
    )


def _mosaic(samples: Sequence[Sample], width: int, height: int) -> Image.Image:
    mosaic, pictures = Image.new("RGB", (width, height)), map(Sample.load, itertools.cycle(samples))
    top = 0
    while top < height:
        left, lowest = 0, height
        while left < width:
            picture = next(pictures)
            mosaic.paste(picture, (left, top))
            left, lowest = left + picture.width, min(lowest, picture.height)
        top += lowest
    return mosaic
