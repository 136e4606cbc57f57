"""The child process of memory.py: it does one thing and prints what that took."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from tdnet import Codec
from tdnet.images.read import read_picture
from tdnet_bench.latency.plan import QUALITY

_MEGABYTE = 1e6
_MOST_TIMINGS, _ENOUGH_SECONDS = 5, 2


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # ru_maxrss would start from the parent's peak
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / _MEGABYTE
    if sys.platform == "win32":
        return float(psutil.Process().memory_info().peak_wset / _MEGABYTE)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MEGABYTE


def _time_and_peak(codec: Codec, work: Callable[[], object]) -> dict[str, float]:
    """The least time of a few, since the machine's noise only ever adds, and the first's peak."""
    seconds: list[float] = []
    if codec.backend != "cpu":
        work()  # a GPU library compiles and plans for each size when it first sees it
    while len(seconds) < _MOST_TIMINGS and sum(seconds) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
        if len(seconds) == 1:
            peak = _peak_megabytes()
    return {"seconds": min(seconds), "peak": peak}


def _encode(codec: Codec, tune: str | None, picture: Path, file: Path) -> dict[str, float]:
    # Faint noise, since a flat picture would go to the exact layer and load no graph.
    small = np.random.default_rng(0).integers(120, 130, (32, 32, 3), np.uint8)
    # Alone and in a batch, to load each graph that may be used.
    _warm_up_file(file).write_bytes(codec.encode(small, tune=tune))
    list(codec.encode_many([small], tune=tune))
    return _time_and_peak(
        codec, lambda: file.write_bytes(codec.encode(picture, quality=QUALITY, tune=tune))
    )


def _decode(codec: Codec, file: Path) -> dict[str, float]:
    """It encodes nothing, so the encoder's memory is not counted."""
    small = _warm_up_file(file).read_bytes()
    codec.decode(small)
    list(codec.decode_many([small]))
    return _time_and_peak(codec, lambda: codec.decode(file.read_bytes()))


def _warm_up_file(file: Path) -> Path:
    return file.with_stem("small")


def _endure(codec: Codec, tune: str | None, picture: Path, count: int) -> list[dict[str, float]]:
    pixels, random, rows = read_picture(picture).pixels, np.random.default_rng(0), []
    for done in range(1, count + 1):
        (top, left), (height, width) = random.integers(512, size=2), random.integers(1, 160, size=2)
        rate: dict[str, Any] = {"quality": QUALITY} if done % 4 else {"group": 1}
        crop = pixels[top : top + height, left : left + width]
        codec.decode(codec.encode(crop, tune=tune, **rate))
        if done % max(count // 5, 1) == 0:
            rows.append(
                {"pictures": done, "resident MB": psutil.Process().memory_info().rss / _MEGABYTE}
            )
    return rows


def main(task: str, options_as_json: str, picture: str, file_or_count: str) -> None:
    options = json.loads(options_as_json)
    tune = options.pop("tune")
    with Codec(options.pop("engine"), **options) as codec:
        if task == "encode":
            print(json.dumps(_encode(codec, tune, Path(picture), Path(file_or_count))))
        elif task == "decode":
            print(json.dumps(_decode(codec, Path(file_or_count))))
        else:
            print(json.dumps(_endure(codec, tune, Path(picture), int(file_or_count))))


if __name__ == "__main__":
    main(*sys.argv[1:])
