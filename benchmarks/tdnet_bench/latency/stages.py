"""Warm latency, stage by stage. Every operation takes its turn, so all share the machine's load."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any, NamedTuple, TypeVar

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

from tdnet.codec import Codec
from tdnet.default_codec import CodecSettings
from tdnet.support import timing
from tdnet.support.terminal import progress
from tdnet.support.threads import usable_cores
from tdnet_bench.journal import Journal
from tdnet_bench.latency.limits import record_limits
from tdnet_bench.latency.plan import QUALITY, LatencyPlan
from tdnet_bench.peers import Peer
from tdnet_bench.samples import Sample

Result = TypeVar("Result")
Times = dict[str, dict[str, list[float]]]  # operation, stage: milliseconds of each timing

_OURS = "TDNet"
_MATMUL = "matrix multiply"
_LIMITS, _TWO_FILES = "limits", "two files at once"
_MATRIX_SIDE = 1024
_DECODES_A_ROUND = 3  # a decode is brief, so it is both noisier and cheaper than an encode
_TARGET_BPP = 0.5


class _Coder(NamedTuple):
    name: str
    encode: Callable[[Image.Image], bytes]
    decode: Callable[[bytes], Image.Image] | None  # None if it would repeat another's


def measure_stages(
    samples: Sequence[Sample],
    settings: CodecSettings,
    peers: Sequence[Peer],
    plan: LatencyPlan,
    journal: Journal,
    identity: object,
) -> dict[str, Any]:
    with ExitStack() as stack:
        codec = stack.enter_context(settings.open())
        plain, *variants = _our_coders(codec, plan.tune)
        paired = None
        if settings.threads == 1 and usable_cores() > 1:
            paired = stack.enter_context(replace(settings, threads=2).open())
            encode = partial(paired.encode, quality=QUALITY, tune=plan.tune)
            variants.append(_Coder(f"{_OURS} two-thread", encode, paired.decode))
        rivals = [
            _Coder(peer.name, partial(peer.encode, setting=peer.timed_setting), peer.decode)
            for peer in peers
        ]
        stopwatch = _Stopwatch(codec, paired, [plain, *variants], rivals, plan.repeats)
        pictures = []
        with progress("timing", len(samples)) as advance:
            for sample in samples:
                key = (identity, sample.name, sample.digest)
                pictures.append(journal.once(key, partial(stopwatch.time_picture, sample)))
                advance(sample.name)
        decoder_macs = codec.models.for_encoding(plan.tune).manifest.decoder_macs
    times: list[Times] = [picture["times"] for picture in pictures]
    return {
        "stages": _percentiles(times),
        "bpp": _mean_bits_per_pixel(pictures),
        "ratios": _ratios(times, variants, rivals),
        "efficiency": _efficiency(pictures, decoder_macs),
    }


def _our_coders(codec: Codec, tune: str | None) -> list[_Coder]:
    encode = partial(codec.encode, tune=tune)
    middle_group = min(3, len(codec.models.for_encoding(tune).manifest.groups))

    def encode_to_size(image: Image.Image) -> bytes:
        # A tiny picture's header alone would pass the target.
        size = max(round(_TARGET_BPP * image.width * image.height / 8), 1000)
        return encode(image, size=size)

    return [
        _Coder(_OURS, partial(encode, quality=QUALITY), codec.decode),
        _Coder(f"{_OURS} group", partial(encode, group=middle_group), codec.decode),
        _Coder(f"{_OURS} group 1", partial(encode, group=1), codec.decode),  # the costliest
        _Coder(f"{_OURS} size target", encode_to_size, None),
    ]


class _Stopwatch:
    def __init__(
        self,
        codec: Codec,
        paired: Codec | None,
        ours: Sequence[_Coder],
        rivals: Sequence[_Coder],
        rounds: int,
    ) -> None:
        self._codec, self._paired = codec, paired
        self._ours, self._coders, self._rounds = ours, [*ours, *rivals], rounds
        self._warm_sizes: set[tuple[int, int]] = set()
        self._matrix = np.ones((2, _MATRIX_SIDE, _MATRIX_SIDE), np.float32)

    def time_picture(self, sample: Sample) -> dict[str, Any]:
        image = sample.load()
        self._warm_up(image)
        times: Times = defaultdict(lambda: defaultdict(list))

        def timed(operation: str, work: Callable[[], Result]) -> Result:
            with timing.recording() as stages, timing.stage("total"):
                result = work()
            for stage, milliseconds in stages.items():
                times[operation][stage].append(milliseconds)
            return result

        for _ in range(self._rounds):
            files = {
                name: timed(f"{name} encode", partial(encode, image))
                for name, encode, _ in self._coders
            }
            for name, _, decode in self._coders * _DECODES_A_ROUND:
                if decode:
                    timed(f"{name} decode", partial(decode, files[name]))
            for _ in range(_DECODES_A_ROUND):
                if self._paired:
                    timed(_TWO_FILES, partial(list, self._paired.decode_many([files[_OURS]] * 2)))
            operations = timed(_LIMITS, partial(record_limits, self._codec, files[_OURS]))
            with threadpool_limits(1):
                timed(_MATMUL, lambda: self._matrix[0] @ self._matrix[1])
        sizes = {name: len(data) for name, data in files.items()}
        pixels = image.width * image.height
        return {"times": times, "bytes": sizes, "pixels": pixels, "operations": operations}

    def _warm_up(self, image: Image.Image) -> None:
        """Loads the graphs, and grows their buffers to a size that they have not seen."""
        if image.size not in self._warm_sizes:
            self._warm_sizes.add(image.size)
            for _, encode, decode in self._ours:
                if decode:
                    decode(encode(image))


def _total(pictures: Sequence[Times], operation: str, stage: str = "total") -> float:
    """Milliseconds: the sum of each picture's median."""
    return sum(median(times[operation].get(stage, [0.0])) for times in pictures)


def _ratios(
    pictures: Sequence[Times], variants: Sequence[_Coder], rivals: Sequence[_Coder]
) -> dict[str, float]:
    """Each is one time over another, so lower is better."""
    pairs = [(_OURS, rival.name) for rival in rivals] + [(ours.name, _OURS) for ours in variants]
    ratios = {}
    for first, second in pairs:
        for way in ("encode", "decode"):
            above, below = f"{first} {way}", f"{second} {way}"
            if above in pictures[0]:
                name = f"{above} / {below}".replace(f"{_OURS} ", "")
                ratios[name] = _total(pictures, above) / _total(pictures, below)
    return ratios


def _mean_bits_per_pixel(pictures: Sequence[dict[str, Any]]) -> dict[str, float]:
    return {
        name: float(
            np.mean([8 * picture["bytes"][name] / picture["pixels"] for picture in pictures])
        )
        for name in pictures[0]["bytes"]
    }


def _efficiency(pictures: Sequence[dict[str, Any]], decoder_macs: int) -> dict[str, float]:
    times, decode = [picture["times"] for picture in pictures], f"{_OURS} decode"
    pixels = sum(picture["pixels"] for picture in pictures)
    bits = sum(8 * picture["bytes"][_OURS] for picture in pictures)
    matmul_speed = len(pictures) * _MATRIX_SIDE**3 / _total(times, _MATMUL) / 1e6
    found = {"one core's matrix multiply, GMAC/s": matmul_speed}
    network, parse = _total(times, decode, "decoder"), _total(times, decode, "cabac")

    def operations(stage: str) -> int:
        return sum(picture["operations"].get(stage, 0) for picture in pictures)

    if multiplications := operations("decoder"):
        least = _total(times, _LIMITS, "decoder")
        found["synthesis, multiplications a pixel"] = multiplications / pixels
        found["synthesis, GMAC/s"] = multiplications / network / 1e6
        found["one core's peak, GMAC/s"] = multiplications / least / 1e6
        found["synthesis / its limit"] = network / least
    elif network:
        network_speed = pixels * decoder_macs / network / 1e6
        found["decode outside the graph"] = 1 - network / _total(times, decode)
        found["decoder graph, GMAC/s"] = network_speed
        found["graph / matrix multiply"] = network_speed / matmul_speed
    if parse:
        found["parse, ns a bit of the file"] = 1e6 * parse / bits
    if decisions := operations("cabac"):
        least = _total(times, _LIMITS, "cabac")
        found["parse, decisions a pixel"] = decisions / pixels
        found["parse, ns a decision"] = 1e6 * parse / decisions
        found["bare arithmetic decoder, ns a decision"] = 1e6 * least / decisions
        found["parse / its limit"] = parse / least
    if _TWO_FILES in times[0]:
        alone = _total(times, decode)
        found["two threads' speed-up"] = alone / _total(times, f"{_OURS} two-thread decode")
        found["two threads' speed-up on a file each"] = 2 * alone / _total(times, _TWO_FILES)
    return found


def _percentiles(pictures: Sequence[Times]) -> dict[str, Any]:
    def summary(operation: str, stage: str) -> dict[str, float]:
        values = [value for times in pictures for value in times[operation].get(stage, [0.0])]
        return dict(
            zip(("median", "p95", "p99"), np.percentile(values, (50, 95, 99)).tolist(), strict=True)
        )

    return {
        operation: {stage: summary(operation, stage) for stage in stages}
        for operation, stages in pictures[0].items()
        if operation not in (_MATMUL, _LIMITS, _TWO_FILES)
    }
