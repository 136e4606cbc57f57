"""What the colour factor saves: python benchmarks/colour_factor.py TUNE DATA RESULT.json

Each picture is encoded at four qualities, with the factor allowed and without it. The result has
each picture's BD-rate between the two, and what the factor does to the time of an encode. The
factor is allowed for either tune here, to show why the encoder sends it with only one.
"""

import json
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import tdnet
from tdnet.encoding import colour_factor
from tdnet.images.pixels import Pixels
from tdnet_bench.environment import environment
from tdnet_bench.metrics.bd_rate import Point, bd_rate
from tdnet_bench.metrics.measures import Scorer
from tdnet_bench.samples import find_samples, set_digest

QUALITIES = (15, 40, 65, 90)
BOTH = ("compact", "light")
TIMED_QUALITY = 70
MEASURES = {"psnr": ("psnr",), "looks": ("psnr", "ssimulacra2")}


def encode_with(
    codec: tdnet.Codec, rgb: Pixels, tune: str, quality: int, networks: tuple[str, ...]
) -> bytes:
    with mock.patch.object(colour_factor, "NETWORKS", networks):
        return codec.encode(rgb, quality=quality, tune=tune)


def time_ratio(codec: tdnet.Codec, rgb: Pixels, tune: str) -> float:
    """Processor time to encode with the factor allowed, over that without it."""
    times = [time.process_time()]
    for networks in (BOTH, ()):
        encode_with(codec, rgb, tune, TIMED_QUALITY, networks)
        times.append(time.process_time())
    return round((times[1] - times[0]) / (times[2] - times[1]), 2)


def compare(codec: tdnet.Codec, rgb: Pixels, tune: str) -> dict[str, Any]:
    scorer = Scorer(rgb)

    encode = partial(encode_with, codec, rgb, tune)

    def point(data: bytes) -> Point:
        decoded = codec.decode_array(data)
        scores = {name: scorer.score(name, decoded) for name in MEASURES[tune]}
        return {"bpp": tdnet.info(data).bpp, **scores}

    files = {quality: encode(quality, BOTH) for quality in QUALITIES}
    sent = [quality for quality, data in files.items() if tdnet.info(data).colour_factor]
    if not sent:  # the files are then those without it
        return {"sent_at": sent, "percent": dict.fromkeys(MEASURES[tune], 0.0)}
    turned = {quality: point(data) for quality, data in files.items()}
    plain = turned | {quality: point(encode(quality, ())) for quality in sent}
    with_it, without = list(turned.values()), list(plain.values())
    percent = {}
    for name in MEASURES[tune]:
        difference = bd_rate(without, with_it, name)
        assert difference is not None
        percent[name] = round(difference["percent"], 2)
    return {"sent_at": sent, "percent": percent, "with": with_it, "without": without}


def main(tune: str, data: Path, output: Path) -> None:
    samples = find_samples(data)
    with tdnet.Codec(threads=1, backend="cpu") as codec:
        rows = {}
        for sample in samples:
            rgb = np.asarray(sample.load())
            rows[sample.name] = compare(codec, rgb, tune)
            rows[sample.name]["time_ratio"] = time_ratio(codec, rgb, tune)
        setting = {"environment": environment(codec, tune), "set": set_digest(samples)}
    summary: dict[str, Any] = {"pictures": len(rows)}
    summary["with_a_factor"] = sum(bool(row["sent_at"]) for row in rows.values())
    ratios = [row["time_ratio"] for row in rows.values()]
    summary["time_ratio"] = {"mean": round(float(np.mean(ratios)), 2), "median": np.median(ratios)}
    for name in MEASURES[tune]:
        percents = [row["percent"][name] for row in rows.values()]
        mean = round(float(np.mean(percents)), 2)
        summary[name] = {"mean": mean, "best": min(percents), "worst": max(percents)}
    result = {**setting, "tune": tune, "qualities": QUALITIES, "summary": summary, "pictures": rows}
    output.write_text(json.dumps(result, indent=1) + "\n")
    print(json.dumps(summary))


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in MEASURES:
        sys.exit(__doc__)
    main(sys.argv[1], *map(Path, sys.argv[2:]))
