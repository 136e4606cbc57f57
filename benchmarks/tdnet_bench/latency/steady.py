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
from tdnet.learned.cuda.device import Device
from tdnet.learned.devices import named_devices
from tdnet.support import timing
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
    numbers = () if settings.backend == "cpu" else named_devices(settings.device) or (0,)
    cards = [Device(number) for number in numbers]
    idle = sum(card.memory_in_use() for card in cards)
    rows = []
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
            row |= _under_load(codec, jobs, seconds, len(cards))
            if cards:  # buffers and arenas only grow, so this is the peak
                row["device MB"] = (sum(card.memory_in_use() for card in cards) - idle) / _MEGA
            rows.append(row)
    return rows


def _under_load(
    codec: Codec, jobs: Sequence[tuple[Callable[[], object], float]], seconds: float, cards: int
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
    return row | what_limits(spent, 1000 * elapsed, cpu_time / elapsed / threads, cards)


def what_limits(
    spent: Mapping[str, float], milliseconds: float, threads_busy: float, cards: int
) -> dict[str, Any]:
    """The longest stage on the busier of host and device. `spent` is milliseconds by stage."""
    device = {name: spent.get(name, 0.0) for name in _DEVICE_STAGES if cards}
    host = {name: time for name, time in spent.items() if name not in ("total", *device)}
    found: dict[str, Any] = {"threads busy": threads_busy}
    if cards:  # two lanes overlap, so their times can add up to more than the clock's
        found["device busy"] = min(sum(device.values()) / milliseconds / cards, 1.0)
    side, stages = ("GPU", device) if found.get("device busy", 0) > threads_busy else ("CPU", host)
    return found | {"limit": f"{max(stages, key=stages.__getitem__)} on the {side}"}
