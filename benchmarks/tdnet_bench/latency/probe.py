"""The child process of processes.py: it does one thing and prints what that took."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from tdnet import Codec
from tdnet.images.read import read_picture
from tdnet_bench.latency.warm import QUALITY

_MEGABYTE = 1e6


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # ru_maxrss would start from the parent's peak
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / _MEGABYTE
    if sys.platform == "win32":
        return float(psutil.Process().memory_info().peak_wset / _MEGABYTE)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MEGABYTE


def _one_way(codec: Codec, task: str, picture: Path, file: Path) -> dict[str, float]:
    small = np.zeros((32, 32, 3), np.uint8)
    files = [codec.encode(small), *codec.encode_many([small])]  # loads each graph that may be used
    codec.decode(files[0])
    list(codec.decode_many(files))
    start = time.perf_counter()
    if task == "encode":
        file.write_bytes(codec.encode(picture, quality=QUALITY))
    else:
        codec.decode(file.read_bytes())
    return {"seconds": time.perf_counter() - start, "peak": _peak_megabytes()}


def _endure(codec: Codec, picture: Path, count: int) -> list[dict[str, float]]:
    pixels, random, rows = read_picture(picture).pixels, np.random.default_rng(0), []
    for done in range(1, count + 1):
        (top, left), (height, width) = random.integers(512, size=2), random.integers(1, 160, size=2)
        rate: dict[str, Any] = {"quality": QUALITY} if done % 4 else {"group": 1}
        codec.decode(codec.encode(pixels[top : top + height, left : left + width], **rate))
        if done % max(count // 5, 1) == 0:
            rows.append(
                {"pictures": done, "resident MB": psutil.Process().memory_info().rss / _MEGABYTE}
            )
    return rows


def main(task: str, arguments: str, picture: str, last: str) -> None:
    *positional, device = json.loads(arguments)
    with Codec(*positional, device=device) as codec:
        if task == "endure":
            print(json.dumps(_endure(codec, Path(picture), int(last))))
        else:
            print(json.dumps(_one_way(codec, task, Path(picture), Path(last))))


if __name__ == "__main__":
    main(*sys.argv[1:])
