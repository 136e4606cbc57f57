"""Cold starts: whole new processes, taking turns with one that does the least possible."""

import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from PIL import Image

from tdnet.default_codec import CodecSettings
from tdnet.images.write import OPTIONS
from tdnet_bench.latency.plan import QUALITY
from tdnet_bench.latency.processes import codec_flags, run_python
from tdnet_bench.peers import DEFAULT_AVIF, choose_peers
from tdnet_bench.samples import Sample

_TURNS = 9
_OPENINGS = 48  # on a shared machine, one turn's ratio is often off by a fifth
_WRITE_PNG = f"""
import sys, numpy, onnxruntime, PIL.Image
PIL.Image.fromarray(numpy.load(sys.argv[1])).save(sys.argv[2], **{OPTIONS["PNG"]})
"""
_OPEN_AFTER_IMPORTING = "import sys, PIL.Image, {}; PIL.Image.open(sys.argv[1]).load()"


def measure_commands(sample: Sample, settings: CodecSettings, tune: str | None) -> dict[str, Any]:
    """Seconds for whole commands, beside a process that only imports and writes the same PNG."""
    flags = codec_flags(settings)
    rate = ["-q", QUALITY, *(["--tune", tune] if tune else [])]
    tdnet = ("-m", "tdnet")
    with tempfile.TemporaryDirectory() as name:
        source, file, array, png = (
            Path(name, end) for end in ("in.png", "a.tdn", "a.npy", "a.png")
        )
        sample.load().save(source)
        commands = {
            "encode": (*tdnet, "encode", source, "-f", "-o", file, *rate, *flags),
            "decode": (*tdnet, "decode", file, "-f", "-o", png, *flags),
            "baseline": ("-c", _WRITE_PNG, array, png),
        }
        run_python(*commands["encode"])
        run_python(*commands["decode"])
        with Image.open(png) as decoded:
            np.save(array, np.asarray(decoded))
        seconds = _time_in_turns([commands] * _TURNS)
    medians = {key: median(values) for key, values in seconds.items()}
    # Neighbouring runs share the host's load, so their differences vary less.
    over = float(np.median(np.subtract(seconds["decode"], seconds["baseline"])))
    return {"threads": settings.threads, **medians, "decode over baseline": over}


def why_no_pillow_open(settings: CodecSettings) -> str | None:
    if settings.engine_dir is not None:
        return "Pillow opens only files of the shipped models"
    return why_no_avif()


def why_no_avif() -> str | None:
    _, skipped = choose_peers([DEFAULT_AVIF.name])
    return f"AVIF is skipped: {skipped[DEFAULT_AVIF.name]}" if skipped else None


def measure_pillow_open(
    samples: Sequence[Sample], settings: CodecSettings, tune: str | None
) -> dict[str, float]:
    """Seconds to start and open one file, beside a process that imports NumPy and opens an AVIF."""
    count = min(len(samples), _OPENINGS)
    pairs = []
    with tempfile.TemporaryDirectory() as name, settings.open() as codec:
        for index in range(count):
            image = samples[index * len(samples) // count].load()
            ours, avif = Path(name, f"{index}.tdn"), Path(name, f"{index}.avif")
            ours.write_bytes(codec.encode(image, quality=QUALITY, tune=tune))
            avif.write_bytes(DEFAULT_AVIF.encode(image, DEFAULT_AVIF.timed_setting))
            pairs.append(
                {
                    "TDNet": ("-c", _OPEN_AFTER_IMPORTING.format("tdnet"), ours),
                    "NumPy and AVIF": ("-c", _OPEN_AFTER_IMPORTING.format("numpy"), avif),
                }
            )
        seconds = _time_in_turns([pairs[turn % count] for turn in range(_OPENINGS)])
    ratio = float(np.median(np.divide(seconds["TDNet"], seconds["NumPy and AVIF"])))
    return {key: median(values) for key, values in seconds.items()} | {"ratio": ratio}


def _time_in_turns(turns: Sequence[Mapping[str, Sequence[object]]]) -> dict[str, list[float]]:
    seconds: dict[str, list[float]] = {key: [] for key in turns[0]}
    with tempfile.TemporaryDirectory() as bytecode:
        for commands in (turns[0], *turns):  # the first only fills the caches
            for key, command in commands.items():
                start = time.perf_counter()
                run_python(*command, bytecode=Path(bytecode))
                seconds[key].append(time.perf_counter() - start)
    return {key: values[1:] for key, values in seconds.items()}
