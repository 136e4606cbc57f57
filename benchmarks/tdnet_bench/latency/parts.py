"""The parts of `tdnet-bench latency`, put together."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tdnet.default_codec import CodecSettings
from tdnet.learned.choice import BACKENDS
from tdnet.support.terminal import progress
from tdnet.support.threads import usable_cores
from tdnet_bench.environment import environment
from tdnet_bench.journal import Journal
from tdnet_bench.latency.batches import measure_batches, why_no_nvjpeg
from tdnet_bench.latency.calls import measure_calls
from tdnet_bench.latency.cold import (
    measure_commands,
    measure_pillow_open,
    why_no_avif,
    why_no_pillow_open,
)
from tdnet_bench.latency.crops import measure_crops
from tdnet_bench.latency.memory import measure_endurance, measure_size
from tdnet_bench.latency.plan import LatencyPlan
from tdnet_bench.latency.single import measure_single
from tdnet_bench.latency.stages import measure_stages
from tdnet_bench.latency.steady import measure_steady
from tdnet_bench.latency.throughput import measure_throughput
from tdnet_bench.peers import Peer
from tdnet_bench.samples import Sample, set_digest

_LEAST_MEGAPIXELS_FOR_FLATNESS = 2  # below that, a picture's fixed costs show
_IN_NEW_PROCESSES = ("cold", "sizes", "endurance")


def measure_latency(
    samples: Sequence[Sample],
    settings: CodecSettings,
    peers: Sequence[Peer],
    plan: LatencyPlan,
    journal: Journal,
) -> dict[str, Any]:
    with settings.open() as codec:
        settings = replace(settings, backend=settings.backend or codec.backend)
        result: dict[str, Any] = {"kind": "latency", "environment": environment(codec, plan.tune)}
        if "encoding" in plan.parts:  # a GPU that can only decode refuses before any long work
            codec.encode(samples[0].load(), tune=plan.tune)
    result |= {"threads": settings.threads, "pictures": len(samples), "set": set_digest(samples)}
    result |= {"repeats": plan.repeats}
    identity = (dict(result), [peer.name for peer in peers])
    if "stages" in plan.parts:
        result |= measure_stages(samples, settings, peers, plan, journal, identity)

    causes = {f"part {part}": _why_not(part, settings) for part in plan.parts}
    races_nvjpeg = settings.backend != "cpu" and bool({"batches", "encoding"} & set(plan.parts))
    causes["nvjpeg"] = why_no_nvjpeg(settings) if races_nvjpeg else None
    skipped = {name: cause for name, cause in causes.items() if cause}
    jobs = _jobs(samples, settings, plan, nvjpeg=races_nvjpeg and "nvjpeg" not in skipped)
    wanted = [part for part in jobs if part in plan.parts and f"part {part}" not in skipped]
    chosen = [(part, job) for part in wanted for job in jobs[part]]
    with progress("measuring", len(chosen)) as advance:
        for part, job in chosen:
            advance(part, advance=0)
            found = journal.once((identity, part, job.args[1:]), job)
            result.setdefault(part, []).extend(found if isinstance(found, list) else [found])
            advance(part)
    result["ratios"] = result.get("ratios", {}) | _process_ratios(result)
    return result | {"skipped": skipped}


def _why_not(part: str, settings: CodecSettings) -> str | None:
    if part in _IN_NEW_PROCESSES and settings.backend not in BACKENDS:
        return f"it starts programs, which have no {settings.backend} backend"
    if part == "single" and settings.backend == "cpu":
        return "it compares a GPU with the CPU"
    if part == "calls" and (settings.backend != "cpu" or sys.platform != "linux"):
        return "it times one core of the cpu backend, on Linux"
    if part == "crops":
        return why_no_avif()
    return why_no_pillow_open(settings) if part in ("pillow", "calls") else None


def _jobs(
    samples: Sequence[Sample], settings: CodecSettings, plan: LatencyPlan, nvjpeg: bool
) -> dict[str, list[partial[Any]]]:
    def with_threads(*counts: int) -> list[CodecSettings]:
        return [replace(settings, threads=count) for count in sorted(set(counts))]

    cores, doubled = usable_cores(), 2 * (settings.threads or 1)
    (all_cores,) = with_threads(cores)
    sizes = [(settings, size) for size in plan.megapixels]
    if doubled <= cores:
        sizes.append((replace(settings, threads=doubled), max(plan.megapixels)))
    return {
        "throughput": [
            partial(measure_throughput, samples, case, plan.tune)
            for case in with_threads(1, min(2, cores), cores)
        ],
        "steady": [partial(measure_steady, samples, all_cores, plan.tune, plan.seconds)],
        "cold": [
            partial(measure_commands, samples[0], case, plan.tune)
            for case in with_threads(1, cores)
        ],
        "pillow": [partial(measure_pillow_open, samples, settings, plan.tune)],
        "calls": [partial(measure_calls, samples, settings, plan)],
        "sizes": [partial(measure_size, samples, case, plan.tune, size) for case, size in sizes],
        "endurance": [
            partial(measure_endurance, samples, settings, plan.tune, plan.endurance_pictures)
        ],
        "batches": [partial(measure_batches, samples, all_cores, plan, "decode", nvjpeg)],
        "encoding": [partial(measure_batches, samples, all_cores, plan, "encode", nvjpeg)],
        "single": [
            partial(measure_single, samples, all_cores, plan, size) for size in plan.megapixels
        ],
        "crops": [partial(measure_crops, samples, settings, plan)],
    }


def _process_ratios(result: dict[str, Any]) -> dict[str, float]:
    ratios = {}
    for row in result.get("pillow", []):
        ratios["cold Pillow open / NumPy and AVIF"] = row["ratio"]
    if crops := result.get("crops"):
        ours, avif = (row["crops a second"] for row in crops)
        ratios["random resized crop / AVIF's"] = avif / ours
    large = {
        row["megapixels"]: row
        for row in result.get("sizes", [])
        if row["threads"] == result["threads"]
        and row["megapixels"] >= _LEAST_MEGAPIXELS_FOR_FLATNESS
    }
    if len(large) > 1:
        least, most = min(large), max(large)
        for way in ("encode", "decode"):
            name = f"{way} time a pixel, {most:g} / {least:g} megapixels"
            ratios[name] = large[most][f"{way} ms/MP"] / large[least][f"{way} ms/MP"]
    return ratios
