"""The parts of `tdnet-bench latency`, put together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tdnet.coding.default_codec import CodecSettings
from tdnet.support.terminal import progress
from tdnet.support.threads import usable_cores
from tdnet_bench.journal import Journal
from tdnet_bench.latency.processes import measure_cold_start, measure_endurance, measure_size
from tdnet_bench.latency.warm import measure_stages, measure_throughput
from tdnet_bench.peers import Peer
from tdnet_bench.samples import Sample, environment, set_digest


@dataclass(frozen=True)
class Scope:
    parts: Sequence[str]
    repeats: int
    megapixels: Sequence[float]
    endurance: int  # pictures


def measure(
    samples: Sequence[Sample],
    settings: CodecSettings,
    peers: Sequence[Peer],
    scope: Scope,
    journal: Journal,
) -> dict[str, Any]:
    with settings.open() as codec:
        settings = replace(settings, backend=codec.backend)
        result = {"kind": "latency", "environment": environment(codec), "threads": settings.threads}
        result |= {"pictures": len(samples), "set": set_digest(samples), "repeats": scope.repeats}
        identity = (dict(result), [peer.name for peer in peers])
        if "stages" in scope.parts:
            result |= measure_stages(samples, codec, peers, scope.repeats, journal, identity)

    doubled = replace(settings, threads=2 * (settings.threads or 1))
    sizes = [(settings, size) for size in scope.megapixels]
    if (doubled.threads or 0) <= usable_cores():
        sizes.append((doubled, max(scope.megapixels)))
    counts = sorted({1, min(2, usable_cores()), usable_cores()})
    jobs: dict[str, list[partial[Any]]] = {
        "throughput": [partial(measure_throughput, samples, settings, count) for count in counts],
        "cold": [
            partial(measure_cold_start, samples[0], replace(settings, threads=count))
            for count in sorted({1, usable_cores()})
        ],
        "sizes": [partial(measure_size, samples, *case) for case in sizes],
        "endurance": [partial(measure_endurance, samples, settings, scope.endurance)],
    }
    chosen = [(part, job) for part in jobs if part in scope.parts for job in jobs[part]]
    rows: dict[str, list[Any]] = {}
    with progress("measuring", len(chosen)) as advance:
        for part, job in chosen:
            advance(part, advance=0)
            found = journal.once((identity, part, job.args[1:]), job)
            rows.setdefault(part, []).extend(found if isinstance(found, list) else [found])
            advance(part)
    return result | rows
