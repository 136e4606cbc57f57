"""This measures what photographs pay for the exact layer.

    python benchmarks/studies/photograph_cost.py DATA OUT.json

It is the share of an encode that goes to the survey, the floor, and any search or lossless file.
"""

import json
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from PIL import Image

import tdnet
from tdnet.support import timing
from tdnet.support.files import write_atomically
from tdnet_bench.samples import find_samples, set_digest

GOAL = 0.05


class Case(NamedTuple):
    quality: int
    mode: str = "RGB"
    side: int | None = None  # of a square from the middle; None is the whole picture


CASES = [
    *(Case(quality) for quality in (70, 98, 100)),
    *(Case(quality, "L") for quality in (70, 98, 100)),
    *(Case(70, side=side) for side in (256, 64, 32)),
]


def measure(codec: tdnet.Codec, images: list[Image.Image], case: Case) -> dict[str, Any]:
    shares, mixed = [], 0
    for image in images:
        if case.side:
            left, top = ((length - case.side) // 2 for length in image.size)
            image = image.crop((left, top, left + case.side, top + case.side))
        image = image.convert(case.mode)
        with timing.recording() as stages:
            start = time.perf_counter()
            data = codec.encode(image, quality=case.quality)
            milliseconds = 1000 * (time.perf_counter() - start)
        shares.append(stages["exact"] / milliseconds)
        mixed += tdnet.info(data).exact > 0
    return case._asdict() | {
        "median share": median(shares),
        "largest share": max(shares),
        "pictures over 5 %": sum(share > GOAL for share in shares),
        "pictures with an exact layer": mixed,
    }


def main(data: Path, out: Path) -> None:
    samples = find_samples(data)
    images = [sample.load() for sample in samples]
    with tdnet.Codec(threads=1, backend="cpu") as codec:
        model = tdnet.info(codec.encode(images[0])).model_id  # this also loads it
        cases = [measure(codec, images, case) for case in CASES]
    result = {"set": set_digest(samples), "pictures": len(images), "model": model, "cases": cases}
    write_atomically(out, f"{json.dumps(result, indent=1)}\n".encode())


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
