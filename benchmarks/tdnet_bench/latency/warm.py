"""Warm latency, stage by stage, with the peers interleaved; and throughput."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any, TypeVar

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

from tdnet.coding.codec import Codec
from tdnet.coding.default_codec import CodecSettings
from tdnet.support import timing
from tdnet.support.terminal import progress
from tdnet_bench.journal import Journal
from tdnet_bench.peers import Peer
from tdnet_bench.samples import Sample

Result = TypeVar("Result")
Times = dict[str, dict[str, list[float]]]  # operation, stage: milliseconds of each repeat

QUALITY = 50
ENCODE, DECODE, MATMUL = "TDNet encode", "TDNet decode", "matrix multiply"
GROUP_ENCODE = "TDNet group encode"
_MATRIX_SIDE = 1024
_BATCHES = (1, 4, 16)


def timed(work: Callable[[], Result]) -> tuple[Result, dict[str, float]]:
    with timing.recording() as stages, timing.stage("total"):
        result = work()
    return result, stages


def measure_stages(
    samples: Sequence[Sample],
    codec: Codec,
    peers: Sequence[Peer],
    repeats: int,
    journal: Journal,
    identity: object,
) -> dict[str, Any]:
    pictures: list[Times] = []
    pixels = 0
    with progress("timing", len(samples)) as advance:
        for sample in samples:
            image = sample.load()
            pixels += image.width * image.height
            work = partial(_time_picture, image, codec, peers, repeats)
            pictures.append(journal.once((identity, sample.name, sample.digest), work))
            advance(sample.name)

    def total(operation: str, stage: str = "total") -> float:
        return sum(median(times[operation][stage]) for times in pictures)

    ratios = {
        f"{way} / {peer.name} {way}": total(f"TDNet {way}") / total(f"{peer.name} {way}")
        for peer in peers
        for way in ("encode", "decode")
    }
    ratios["group encode / encode"] = total(GROUP_ENCODE) / total(ENCODE)
    matmul = len(pictures) * _MATRIX_SIDE**3 / total(MATMUL) / 1e6
    graph = pixels * codec.models.default.manifest.decoder_macs / total(DECODE, "decoder") / 1e6
    efficiency = {
        "decode outside the graph": 1 - total(DECODE, "decoder") / total(DECODE),
        "decoder graph, GMAC/s": graph,
        "one core's matrix multiply, GMAC/s": matmul,
        "graph / matrix multiply": graph / matmul,
    }
    return {"stages": _percentiles(pictures), "ratios": ratios, "efficiency": efficiency}


def _time_picture(image: Image.Image, codec: Codec, peers: Sequence[Peer], repeats: int) -> Times:
    times: Times = defaultdict(lambda: defaultdict(list))
    matrix = np.ones((2, _MATRIX_SIDE, _MATRIX_SIDE), np.float32)
    group = min(3, len(codec.models.default.manifest.groups))
    pairs: list[tuple[str, Callable[[], bytes], Callable[[bytes], Image.Image]]] = [
        ("TDNet", partial(codec.encode, image, quality=QUALITY), codec.decode),
        ("TDNet group", partial(codec.encode, image, group=group), codec.decode),
    ]
    for _, encode, decode in pairs:  # loads the graphs, and grows their buffers to this size
        decode(encode())
    pairs += [(p.name, partial(p.encode, image, p.timed_setting), p.decode) for p in peers]

    def note(operation: str, work: Callable[[], Result]) -> Result:
        result, stages = timed(work)
        for stage, milliseconds in stages.items():
            times[operation][stage].append(milliseconds)
        return result

    for _ in range(repeats):
        for name, encode, decode in pairs:
            note(f"{name} decode", partial(decode, note(f"{name} encode", encode)))
        with threadpool_limits(1):
            note(MATMUL, lambda: matrix[0] @ matrix[1])
    return times


def _percentiles(pictures: Sequence[Times]) -> dict[str, Any]:
    def summary(operation: str, stage: str) -> dict[str, float]:
        values = [value for times in pictures for value in times[operation].get(stage, [0.0])]
        return dict(
            zip(("median", "p95", "p99"), np.percentile(values, (50, 95, 99)).tolist(), strict=True)
        )

    return {
        operation: {stage: summary(operation, stage) for stage in stages}
        for operation, stages in pictures[0].items()
        if operation != MATMUL
    }


def measure_throughput(
    samples: Sequence[Sample], settings: CodecSettings, threads: int
) -> list[dict[str, Any]]:
    """Megapixels a second through encode_many and decode_many, from files."""
    rows = []
    with replace(settings, threads=threads).open() as codec:
        for index, batch in enumerate((threads, *_BATCHES)):  # the first warms every thread
            paths = [sample.path for sample in itertools.islice(itertools.cycle(samples), batch)]
            start = time.perf_counter()
            files = list(codec.encode_many(paths, quality=QUALITY))
            middle = time.perf_counter()
            megapixels = sum(image.width * image.height for image in codec.decode_many(files)) / 1e6
            end = time.perf_counter()
            if index:
                speeds = {
                    "encode": megapixels / (middle - start),
                    "decode": megapixels / (end - middle),
                }
                rows.append({"threads": threads, "batch": batch, **speeds})
    return rows
