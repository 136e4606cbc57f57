"""A Codec that is never short of pictures: its throughput, its latency, and what limits it."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from tdnet.codec import Codec
from tdnet.default_codec import CodecSettings
from tdnet.support import timing
from tdnet_bench.latency.cards import Cards
from tdnet_bench.latency.plan import QUALITY
from tdnet_bench.samples import Sample

_DEVICE_STAGES = ("upload", "encoder", "decoder", "tucker", "quantizer", "download")
_MOST_PICTURES = 32  # held in memory, and taken in turns
_MEGA = 1e6


def measure_steady(
    samples: Sequence[Sample], settings: CodecSettings, tune: str | None, seconds: float
) -> list[dict[str, Any]]:
    pictures = [np.asarray(sample.load()) for sample in samples[:_MOST_PICTURES]]
    megapixels = [picture.shape[0] * picture.shape[1] / _MEGA for picture in pictures]
    cards, rows = Cards(settings), []
    with settings.open() as codec:
        encode = partial(codec.encode, quality=QUALITY, tune=tune)
        files = list(codec.encode_many(pictures, quality=QUALITY, tune=tune))
        ways: dict[str, tuple[Callable[[Any], object], Sequence[Any]]] = {
            "encode": (encode, pictures),
            "decode": (codec.decode, files),
        }
        for way, (work, inputs) in ways.items():
            jobs = list(zip((partial(work, each) for each in inputs), megapixels, strict=True))
            row = {"way": way, "threads": codec.machine.workers.threads}
            row |= _under_load(codec, jobs, seconds, cards)
            rows.append(row | cards.memory())  # buffers and arenas only grow, so this is the peak
    return rows


def _under_load(
    codec: Codec, jobs: Sequence[tuple[Callable[[], object], float]], seconds: float, cards: Cards
) -> dict[str, Any]:
    """The queue is full before the clock starts, and still full when it stops."""
    threads = codec.machine.workers.threads

    def timed(job: tuple[Callable[[], object], float]) -> tuple[dict[str, float], float]:
        with timing.recording() as stages, timing.stage("total"):
            job[0]()
        return stages, job[1]

    feeding = True
    results = codec.machine.stream(
        timed, itertools.takewhile(lambda _: feeding, itertools.cycle(jobs))
    )
    least = max(len(jobs), 2 * threads)
    for _ in range(2 * least):  # warms the threads and lanes, at the pictures' own sizes
        next(results)
    start, start_of_cpu = time.perf_counter(), time.process_time()
    done: list[tuple[dict[str, float], float]] = []
    with cards.watched() as device:
        while len(done) < least or time.perf_counter() - start < seconds:
            done.append(next(results))
        elapsed, cpu_time = time.perf_counter() - start, time.process_time() - start_of_cpu
    feeding = False
    list(results)

    spent: Counter[str] = Counter()
    for stages, _ in done:
        spent.update(stages)
    latencies = np.percentile([stages["total"] for stages, _ in done], (50, 95, 99)).tolist()
    row = {"pictures": len(done), "MP/s": sum(size for _, size in done) / elapsed}
    row |= dict(zip(("median ms", "p95 ms", "p99 ms"), latencies, strict=True))
    busy = {"threads busy": cpu_time / elapsed / threads} | device
    return row | busy | {"limit": what_limits(spent, busy)}


def what_limits(spent: Mapping[str, float], busy: Mapping[str, float]) -> str:
    """The longest stage on the busier of host and device. `spent` is milliseconds by stage."""
    on_device = _DEVICE_STAGES if "device busy" in busy else ()
    side = "GPU" if busy.get("device busy", 0) > busy["threads busy"] else "CPU"
    stages = [name for name in spent if name != "total" and (name in on_device) == (side == "GPU")]
    stages += spent.keys() & {"cabac"}  # the coder runs on either side
    return f"{max(stages, key=spent.__getitem__, default='all else')} on the {side}"
