"""One core does a data loader's work, random resized crops, from our files and from AVIF's."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from PIL import Image

from tdnet.default_codec import CodecSettings
from tdnet_bench.latency.plan import LatencyPlan
from tdnet_bench.latency.sets import SMALL_SIZE, CodedSet, nearest_setting, on_all_cores
from tdnet_bench.peers import DEFAULT_AVIF
from tdnet_bench.samples import Sample

Region = tuple[int, int, int, int]

# As is usual in training classifiers.
_CROP_SIZE, _AREAS, _WIDEST = (224, 224), (0.08, 1.0), 4 / 3


def measure_crops(
    samples: Sequence[Sample], settings: CodecSettings, plan: LatencyPlan
) -> list[dict[str, Any]]:
    """The two codecs take turns on the same crops, and processor time counts."""
    on_cpu = replace(settings, backend="cpu", device=None, threads=None)
    with on_cpu.open() as codec:
        coded = CodedSet.of(samples, codec, plan.tune, SMALL_SIZE)

    @cache
    def avifs(quality: int) -> list[bytes]:
        images = [Image.fromarray(picture) for picture in coded.pictures]
        return on_all_cores(lambda image: DEFAULT_AVIF.encode(image, quality), images)

    theirs = avifs(nearest_setting(lambda each: coded.bpp(avifs(each)), coded.bpp(coded.files)))

    def from_avif(files: list[bytes], regions: list[Region], size: tuple[int, int]) -> object:
        pairs = zip(map(DEFAULT_AVIF.decode, files), regions, strict=True)
        return np.array(
            [image.resize(size, Image.Resampling.BILINEAR, box) for image, box in pairs]
        )

    with replace(on_cpu, threads=1).open() as codec:
        contenders = {"cpu": (codec.decode_batch, coded.files), "AVIF": (from_avif, theirs)}
        random, spent = np.random.default_rng(0), {name: list[float]() for name in contenders}
        while len(spent["cpu"]) < 2 or sum(map(sum, spent.values())) < plan.seconds:
            regions = [random_region(random, *SMALL_SIZE) for _ in theirs]
            for name, (decode, files) in contenders.items():
                start = time.process_time()
                decode(files, regions, _CROP_SIZE)
                spent[name].append(time.process_time() - start)
    return [
        {
            "codec": name,
            "bpp": coded.bpp(files),
            "crops a second": len(files) / float(np.mean(spent[name][1:])),  # the first warms up
        }
        for name, (_, files) in contenders.items()
    ]


def random_region(random: np.random.Generator, width: int, height: int) -> Region:
    while True:
        area, shape = random.uniform(*_AREAS) * width * height, _WIDEST ** random.uniform(-1, 1)
        across, down = round(math.sqrt(area * shape)), round(math.sqrt(area / shape))
        if across <= width and down <= height:
            left, top = map(int, random.integers((width - across + 1, height - down + 1)))
            return left, top, left + across, top + down
