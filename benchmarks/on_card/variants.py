"""This script races the kernels' variants on one batch, and finds where a card's parse pays.

python -m on_card.variants JSON PICTURES BATCH
"""

import json
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from math import inf
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from tdnet import Codec
from tdnet.bitstream.container import unpack
from tdnet.learned.cuda import entropy, fused
from tdnet.support.threads import usable_cores
from tdnet_bench.latency.sets import CodedSet
from tdnet_bench.samples import find_samples
from tdnet_kernels.cuda import coder_source
from tdnet_kernels.cuda.light import source

Variant = coder_source.Tuning | source.Tuning

_TURNS = 4  # the first warms up


def main(findings: Path, pictures: Path, batch: int) -> None:
    with Codec(backend="cpu") as cpu:
        coded = CodedSet.of(find_samples(pictures), cpu, None)
    files = [coded.files[index % len(coded.files)] for index in range(batch)]
    megapixels = batch * coded.size[0] * coded.size[1] / 1e6
    variants: list[Variant] = [*coder_source.VARIANTS, *source.VARIANTS]
    with ThreadPoolExecutor(usable_cores()) as pool:
        faults = list(pool.map(lambda it: _fault_in_a_new_process(it, coded.files), variants))
    rows = []
    for variant, fault in zip(variants, faults, strict=True):
        row: dict[str, Any] = {"kernels": _kernels_of(variant).__name__, **variant._asdict()}
        if not fault:
            with _codec(variant) as codec:
                row["MP/s"] = round(1000 * megapixels / _milliseconds(codec, files))
        rows.append(row | ({"fault": fault} if fault else {}))
        print(rows[-1])
    sides = [row for threads in {1, usable_cores()} for row in _both_sides(files, threads)]
    findings.write_text(json.dumps({"variants": rows, "parse on either side": sides}))
    if any(faults):
        sys.exit(f"{sum(map(bool, faults))} of {len(variants)} variants fail")
    print(f"all {len(variants)} variants agree with the CPU")


def _both_sides(files: Sequence[bytes], threads: int) -> Iterator[dict[str, float]]:
    """The batch doubles until the card has won twice, which brackets HOST_TILES_A_THREAD."""
    count, wins = 1, 0
    with Codec(threads=threads, backend="cuda") as codec:
        while count <= len(files) and wins < 2:
            tiles = sum(len(unpack(data, codec.limits).tiles) for data in files[:count])
            row = {"threads": threads, "tiles a thread": tiles / threads}
            for side, threshold in (("card ms", 0), ("host ms", inf)):
                with mock.patch.object(entropy, "HOST_TILES_A_THREAD", threshold):
                    row[side] = round(_milliseconds(codec, files[:count]), 2)
            print(row)
            yield row
            count, wins = 2 * count, wins + (row["card ms"] < row["host ms"])


def _fault_in_a_new_process(variant: Variant, files: Sequence[bytes]) -> str | None:
    """A kernel's fault spoils its whole process. The compiled kernels stay in the cache."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        try:
            levels = process.submit(_levels_from_the_cpu, variant, files).result()
        except Exception as error:
            return repr(error)
    return f"{levels} levels from the CPU" if levels > 1 else None


def _levels_from_the_cpu(variant: Variant, files: Sequence[bytes]) -> int:
    with _codec(variant) as codec, Codec(backend="cpu") as cpu:
        decoded = np.from_dlpack(codec.decode_batch(files), device="cpu")
        return int(np.abs(decoded.astype(np.int16) - cpu.decode_batch(files)).max())


@contextmanager
def _codec(variant: Variant) -> Iterator[Codec]:
    with (
        mock.patch.object(_kernels_of(variant), "TUNING", variant),
        mock.patch.object(entropy, "HOST_TILES_A_THREAD", 0),
        Codec(backend="cuda") as codec,
    ):
        yield codec


def _kernels_of(variant: Variant) -> Any:
    return entropy if isinstance(variant, coder_source.Tuning) else fused


def _milliseconds(codec: Codec, files: Sequence[bytes]) -> float:
    times = []
    for _ in range(_TURNS):
        start = time.perf_counter()
        codec.decode_batch(files)
        times.append(1000 * (time.perf_counter() - start))
    return min(times[1:])


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
