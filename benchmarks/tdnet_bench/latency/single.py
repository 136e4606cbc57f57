"""One picture at a time shows for which work a GPU is quicker than all the cores."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from tdnet.codec import Codec
from tdnet.default_codec import CodecSettings
from tdnet.images.pixels import Pixels
from tdnet.learned.choice import BACKENDS
from tdnet.learned.cuda.device import Device
from tdnet.learned.interface import UnavailableError
from tdnet_bench.latency.cards import Cards
from tdnet_bench.latency.memory import mosaic_of
from tdnet_bench.latency.plan import QUALITY, LatencyPlan
from tdnet_bench.latency.processes import codec_flags, run_python
from tdnet_bench.samples import Sample

TO_THE_DEVICE = "decode to the device"
_SHARE = 0.1  # of the plan's seconds, for each kind of work
_LEAST_TURNS = 3


def measure_single(
    samples: Sequence[Sample], settings: CodecSettings, plan: LatencyPlan, megapixels: float
) -> list[dict[str, Any]]:
    """The picture is a 3:2 mosaic. Work that the backend has no library for is left empty."""
    on_cpu = replace(settings, backend="cpu", device=None)
    picture = np.asarray(mosaic_of(samples, megapixels))
    with (
        on_cpu.open() as cpu,
        settings.open() as gpu,
        _uploader(Cards(settings).devices[0]) as upload,
        tempfile.TemporaryDirectory() as folder,
    ):
        data = cpu.encode(picture, quality=QUALITY, tune=plan.tune)
        group = min(3, len(cpu.models.for_encoding(plan.tune).manifest.groups))

        def on_both(method: Callable[..., object], *given: Any, **options: Any) -> list[Any]:
            return [partial(method, codec, *given, **options) for codec in (gpu, cpu)]

        races = {
            TO_THE_DEVICE: [
                partial(gpu.decode_array, data),
                lambda: upload(cpu.decode_array(data)),
            ],
            "decode": on_both(Codec.decode, data),
            "encode": on_both(Codec.encode, picture, quality=QUALITY, tune=plan.tune),
            "encode a group": on_both(Codec.encode, picture, group=group, tune=plan.tune),
        }
        if megapixels == min(plan.megapixels) and settings.backend in BACKENDS:
            (file := Path(folder, "a.tdn")).write_bytes(data)
            command = ("-m", "tdnet", "decode", file, "-f", "-o", file.with_suffix(".ppm"))
            races["decode in a new process"] = [
                partial(run_python, *command, *codec_flags(each)) for each in (settings, on_cpu)
            ]
        return [
            {"megapixels": megapixels, "work": name} | _in_turns(_SHARE * plan.seconds, *works)
            for name, works in races.items()
        ]


def _in_turns(
    seconds: float, on_gpu: Callable[[], object], on_cpu: Callable[[], object]
) -> dict[str, float]:
    try:
        on_gpu()
    except UnavailableError:
        return {}
    on_cpu()
    turns: list[list[float]] = []
    while len(turns) < _LEAST_TURNS or np.sum(turns) < seconds:
        turns.append([_seconds(on_gpu), _seconds(on_cpu)])
    gpu, cpu = (1000 * median(times) for times in zip(*turns, strict=True))
    return {"GPU ms": gpu, "CPU ms": cpu, "GPU / CPU": gpu / cpu}


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@contextmanager
def _uploader(card: Device) -> Iterator[Callable[[Pixels], None]]:
    """It copies through pinned memory, into a buffer that is already there."""
    from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream, wait_for

    with card.current():
        stream = new_stream()
        buffer = MirroredBuffer(stream)

    def upload(pixels: Pixels) -> None:
        with card.current():
            buffer.reserve(pixels.shape, pixels.dtype)[:] = pixels
            buffer.upload()
            wait_for(stream)

    try:
        yield upload
    finally:
        with card.current():
            buffer.free()
            stream = None
