"""Batches on a GPU race nvJPEG at equal SSIMULACRA 2, and the cpu backend on all cores."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from math import inf
from statistics import median
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from tdnet.default_codec import CodecSettings
from tdnet.errors import reason
from tdnet.learned.devices import named_devices
from tdnet_bench.latency.cards import Cards
from tdnet_bench.latency.plan import LatencyPlan
from tdnet_bench.latency.sets import SMALL_SIZE, CodedSet, nearest_setting, on_all_cores
from tdnet_bench.peers import choose_peers
from tdnet_bench.samples import Sample

if TYPE_CHECKING:
    from tdnet_bench.latency.nvjpeg import NvJpeg

Row = dict[str, Any]
Work = Callable[[list[Any]], object]  # on one batch

_ENOUGH_FOR_ALL_CORES = 256  # pictures; encoding and the CPU gain nothing from a longer batch
_CURVE_SHARE = 0.1  # of the plan's seconds, for each point of a curve


def why_no_nvjpeg(settings: CodecSettings) -> str | None:
    try:
        peer = _nvjpeg(settings)
        peer.pixels(peer.encode([np.zeros((64, 64, 3), np.uint8)], 75))
    except Exception as error:  # torch asserts where it has no CUDA, and fails in ways of its own
        return f"it needs torchvision for CUDA: {reason(error)}"
    return None


def measure_batches(
    samples: Sequence[Sample], settings: CodecSettings, plan: LatencyPlan, way: str, nvjpeg: bool
) -> list[Row]:
    """Each codec has rows for its curve, and then a "steady" one at its best batch."""
    on_cpu = replace(settings, backend="cpu", device=None)
    rows: list[Row] = []
    for size in (None, SMALL_SIZE) if way == "decode" else (None,):
        race = _Race(samples, on_cpu, plan, way, size)
        for ours in dict.fromkeys((settings, on_cpu)):
            rows += race.ours(ours)
        if nvjpeg:
            rows += race.nvjpeg(settings)
    return rows


class _Race:
    """It goes one way, on one set of pictures."""

    def __init__(
        self,
        samples: Sequence[Sample],
        on_cpu: CodecSettings,
        plan: LatencyPlan,
        way: str,
        size: tuple[int, int] | None,
    ) -> None:
        self._on_cpu, self._plan, self._decodes = on_cpu, plan, way == "decode"
        with on_cpu.open() as codec:
            self._set = CodedSet.of(samples, codec, plan.tune, size)
            self._score = self._set.scorer()
            self._target = self._score(codec.decode_batch(self._set.files))

    def ours(self, settings: CodecSettings) -> Iterator[Row]:
        coded, cards = self._set, Cards(settings)
        with settings.open() as codec:
            encode = partial(codec.encode_many, quality=coded.quality, tune=self._plan.tune)
            # What is scored comes from the backend that is timed, so a quick wrong result shows.
            if self._decodes:
                files = coded.files
                decoded = np.from_dlpack(codec.decode_batch(files), device="cpu")
                timed: tuple[Work, Sequence[Any]] = codec.decode_batch, files
            else:
                files = list(encode(coded.pictures))
                with self._on_cpu.open() as cpu:
                    decoded = cpu.decode_batch(files)
                timed = (lambda batch: list(encode(batch))), coded.pictures
            facts = self._facts(coded.quality, files, self._score(list(decoded)))
            yield from self._curve(codec.backend, *timed, cards, facts)

    def nvjpeg(self, settings: CodecSettings) -> Iterator[Row]:
        """It decodes libjpeg's baseline files, for which the card has engines of its own."""
        peer, pictures, ((jpeg,), _) = _nvjpeg(settings), self._set.pictures, choose_peers(["jpeg"])

        @cache
        def files(quality: int) -> list[bytes]:
            if self._decodes:
                return on_all_cores(lambda it: jpeg.encode(Image.fromarray(it), quality), pictures)
            return peer.encode(pictures, quality)

        score = cache(lambda quality: self._score(peer.pixels(files(quality))))
        quality = nearest_setting(score, self._target)
        facts = self._facts(quality, files(quality), score(quality))
        timed: tuple[Work, Sequence[Any]] = (
            (peer.decode, peer.load(files(quality)))
            if self._decodes
            else (partial(peer.encode, quality=quality), pictures)
        )
        peer.release()
        yield from self._curve("nvjpeg", *timed, Cards(settings), facts)
        peer.release()

    def _facts(self, quality: int, files: Sequence[bytes], score: float) -> Row:
        return {"quality": quality, "bpp": self._set.bpp(files), "ssimulacra2": score}

    def _curve(
        self, name: str, work: Work, inputs: Sequence[Any], cards: Cards, facts: Row
    ) -> Iterator[Row]:
        """It ends early where a single batch takes longer than a whole steady run."""
        plan, (width, height) = self._plan, self._set.size
        gains_from_size = self._decodes and cards.devices
        largest = min(plan.largest_batch, inf if gains_from_size else _ENOUGH_FOR_ALL_CORES)
        named, turns = {"set": f"{width} x {height}", "codec": name}, itertools.cycle(inputs)

        def timed(batch: int, seconds: float) -> Row:
            durations: list[float] = []
            while len(durations) * batch < len(inputs) or sum(durations) < seconds:
                items, start = list(itertools.islice(turns, batch)), time.perf_counter()
                work(items)
                durations.append(time.perf_counter() - start)
            speed = len(durations) * batch * width * height / 1e6 / sum(durations)
            return named | {"batch": batch, "MP/s": speed, "ms": 1000 * median(durations)}

        curve: list[Row] = []
        batch = 1
        while batch <= largest:
            result = work(list(itertools.islice(turns, batch)))  # grows the buffers
            memory = cards.memory()
            del result
            curve.append(timed(batch, _CURVE_SHARE * plan.seconds) | memory)
            if curve[-1]["ms"] > 1000 * plan.seconds:
                break
            batch *= 4
        yield from curve
        with cards.watched() as busy:  # timed anew, since the best of several is too lucky
            steady = timed(max(curve, key=lambda row: row["MP/s"])["batch"], plan.seconds)
        yield steady | busy | facts | {"steady": True}


def _nvjpeg(settings: CodecSettings) -> "NvJpeg":
    from tdnet_bench.latency.nvjpeg import NvJpeg

    return NvJpeg((named_devices(settings.device) or (0,))[0])
