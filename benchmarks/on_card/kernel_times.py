"""This script says where the card's time goes. torch's profiler sees pycuda's kernels too.

python -m on_card.kernel_times JSON PICTURES BATCH
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile

from on_card.checks import CHECKPOINTS
from on_card.layer import engine_of
from on_card.round_trip import GROUP
from tdnet import Codec
from tdnet.learned.choice import with_checkpoint
from tdnet_bench.latency.sets import CodedSet
from tdnet_bench.samples import find_samples

_KERNELS_SHOWN = 20


def main(findings: Path, pictures: Path, batch: int) -> None:
    with Codec(backend="cpu") as cpu:
        coded = CodedSet.of(find_samples(pictures), cpu, None)
    files = list(islice(cycle(coded.files), batch))
    with Codec(backend="cuda") as codec:
        found = {f"decoding {batch} pictures": profiled(partial(codec.decode_batch, files))}
    with Codec(backend=with_checkpoint("torch", CHECKPOINTS[0])) as codec:
        encoding = partial(codec.encode_many, coded.pictures, quality=coded.quality)
        found[f"encoding {len(coded.pictures)} pictures"] = profiled(lambda: list(encoding()))
    for checkpoint in CHECKPOINTS:
        engine = engine_of(checkpoint, pictures)
        with Codec(engine, backend=with_checkpoint("torch", checkpoint)) as codec:
            work = partial(codec.encode, coded.pictures[0], group=GROUP)
            found[f"a group's encode with {checkpoint.name}"] = profiled(work)
    findings.write_text(json.dumps(found))
    for title, result in found.items():
        print(f"{title}: {result['ms']:.2f} ms")
        for row in result["kernels"]:
            print("{ms:10.3f} ms {calls:5} x {name}".format(**row))
    if not torch.cuda.is_available():
        sys.exit(f"PyTorch {torch.__version__} cannot use this GPU")
    if not all(result["kernels"] for result in found.values()):
        sys.exit("the profiler saw no kernel")


def profiled(work: Callable[[], object]) -> dict[str, Any]:
    work()
    with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA]) as recorded:
        start = time.perf_counter()
        work()
        seconds = time.perf_counter() - start
    kernels = [
        {"name": event.key[:80], "calls": event.count, "ms": event.self_device_time_total / 1000}
        for event in recorded.key_averages()
        if event.device_type.name == "CUDA"
    ]
    kernels.sort(key=lambda row: -row["ms"])
    return {"ms": 1000 * seconds, "kernels": kernels[:_KERNELS_SHOWN]}


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
