"""Megapixels a second through encode_many and decode_many, from files."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

from tdnet.codec import Codec
from tdnet.default_codec import CodecSettings
from tdnet_bench.latency.plan import QUALITY
from tdnet_bench.samples import Sample

_BATCHES = (1, 4, 16)


def measure_throughput(
    samples: Sequence[Sample], settings: CodecSettings, tune: str | None
) -> list[dict[str, Any]]:
    with settings.open() as codec:
        on_gpu = codec.backend != "cpu"  # where each size is planned when it is first seen
        _speeds(samples, codec, tune, max(_BATCHES) if on_gpu else settings.threads or 1)  # warms
        return [
            {"threads": settings.threads, "batch": batch, **_speeds(samples, codec, tune, batch)}
            for batch in _BATCHES
        ]


def _speeds(
    samples: Sequence[Sample], codec: Codec, tune: str | None, batch: int
) -> dict[str, float]:
    paths = [sample.path for sample in itertools.islice(itertools.cycle(samples), batch)]
    start = time.perf_counter()
    files = list(codec.encode_many(paths, quality=QUALITY, tune=tune))
    middle = time.perf_counter()
    megapixels = sum(image.width * image.height for image in codec.decode_many(files)) / 1e6
    end = time.perf_counter()
    return {"encode": megapixels / (middle - start), "decode": megapixels / (end - middle)}
