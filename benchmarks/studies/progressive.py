"""This measures what the first part of a file shows.

    python benchmarks/studies/progressive.py DATA RESULT.json

For each picture's default file it gives where the last head ends, and how many tiles the first
30 % shows, at what PSNR.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import tdnet
from tdnet.bitstream.container import ABSENT, unpack
from tdnet.bitstream.fields import NothingYetError
from tdnet.errors import notices_to
from tdnet.images.pixels import Pixels
from tdnet.metrics.psnr import psnr
from tdnet_bench.environment import environment
from tdnet_bench.samples import find_samples, set_digest
from tdnet_kernels.entropy.streams import head_size

SHARE = 0.3


def measure(codec: tdnet.Codec, rgb: Pixels) -> dict[str, Any]:
    data = codec.encode(rgb)
    file, prefix = unpack(data, codec.limits), data[: int(SHARE * len(data))]
    after_heads = sum(len(tile) - head_size(tile) for tile in file.tiles)
    soft = np.full_like(rgb, 128)
    with notices_to(lambda _: None), suppress(NothingYetError):
        soft = codec.decode_array(prefix, partial=True)
    return {
        "bytes": len(data),
        "heads_end_percent": round(100 * (1 - after_heads / len(data)), 1),
        "tiles_not_shown": sum(t is ABSENT for t in unpack(prefix, codec.limits, True).tiles),
        "prefix_psnr": round(psnr(rgb, soft), 2),
    }


def main(data: Path, output: Path) -> None:
    samples = find_samples(data)
    with tdnet.Codec(threads=1, backend="cpu") as codec:
        rows = {sample.name: measure(codec, np.asarray(sample.load())) for sample in samples}
        setting = {"environment": environment(codec, None), "set": set_digest(samples)}
    columns = {name: [row[name] for row in rows.values()] for name in rows[samples[0].name]}
    summary = {
        name: {"least": min(values), "mean": round(float(np.mean(values)), 3), "most": max(values)}
        for name, values in columns.items()
    }
    output.write_text(
        json.dumps({**setting, "summary": summary, "pictures": rows}, indent=1) + "\n"
    )
    print(json.dumps(summary))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
