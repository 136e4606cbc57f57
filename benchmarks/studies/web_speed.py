"""This times the browser decoder beside the native one, on one core.

    python benchmarks/studies/web_speed.py DATA -o web.json

It needs `make web`, Chromium and the playwright package.
"""

import argparse
import gzip
import json
import os
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, Page

import tdnet
from tdnet_bench.environment import environment
from tdnet_bench.samples import find_samples, set_digest
from tdnet_kernels._native import instruction_sets
from web_browser import DIST, built_files, chromium, find_chromium, served

MODULES = {"relaxed SIMD": True, "plain SIMD": False}
WARM_UP_FILES = 4  # a browser optimises a function only once it has run for a while
_FETCH = """async (count) => {
  const read = async (_, number) => (await fetch(`${number}.tdn`)).arrayBuffer();
  window.files = await Promise.all(Array.from({ length: count }, read));
}"""
# As a page sees it: to the worker and back, with the checksum, until the RGBA is there.
_TIME = """async (number) => {
  const started = performance.now();
  await (await import("./tdnet.mjs")).decode(files[number]);
  return performance.now() - started;
}"""


def opened_page(stack: ExitStack, browser: Browser, files: list[bytes], relaxed: bool) -> Page:
    numbered = {f"{number}.tdn": data for number, data in enumerate(files)}
    address = stack.enter_context(served(built_files(relaxed) | numbered))
    page = browser.new_page()
    page.goto(f"{address}/blank.html")
    page.evaluate(_FETCH, len(files))
    return page


def native_milliseconds(codec: tdnet.Codec, data: bytes) -> float:
    """This is processor time, so what the browser does on the same core does not count."""
    started = time.process_time()
    codec.decode(data)
    return 1000 * (time.process_time() - started)


def measure(codec: tdnet.Codec, files: list[bytes], rounds: int) -> dict[str, Any]:
    """Each decodes a file in its turn. A time is the mean of each file's median."""
    with ExitStack() as stack:
        browser = stack.enter_context(chromium())
        pages, first = {}, {}
        for name, relaxed in MODULES.items():
            pages[name] = opened_page(stack, browser, files, relaxed)
            first[name] = pages[name].evaluate(_TIME, 0)

        def turn(number: int) -> dict[str, float]:
            times = {name: page.evaluate(_TIME, number) for name, page in pages.items()}
            return {"native": native_milliseconds(codec, files[number])} | times

        for number in range(WARM_UP_FILES):
            turn(number % len(files))
        turns = [[turn(number) for number in range(len(files))] for _ in range(rounds)]
        version = browser.version
    medians = {
        name: [statistics.median(times[name] for times in own) for own in zip(*turns, strict=True)]
        for name in ("native", *MODULES)
    }
    native = medians["native"]
    return {
        "chromium": version,
        "milliseconds": {name: statistics.mean(times) for name, times in medians.items()},
        "ratios": {name: sum(medians[name]) / sum(native) for name in MODULES},
        "worst ratios": {
            name: max(own / peer for own, peer in zip(medians[name], native, strict=True))
            for name in MODULES
        },
        "first decode, with loading, in milliseconds": first,
    }


def gzipped_sizes(model_id: str) -> dict[str, int]:
    """A browser loads one module, the models that it needs, and the viewer only if asked."""
    sizes = {path.name: len(gzip.compress(path.read_bytes())) for path in DIST.iterdir()}
    kinds = {"model": f"model-{model_id}", "relaxed SIMD": "relaxed-", "plain SIMD": "simd-"}
    named = {
        kind: sum(size for name, size in sizes.items() if name.startswith(start))
        for kind, start in kinds.items()
    }
    scripts = sum(size for name, size in sizes.items() if not name.endswith((".bin", ".wasm")))
    return named | {"scripts and viewer": scripts, "all": sum(sizes.values())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of pictures")
    parser.add_argument("-o", "--output", type=Path, help="where to write the result")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--quality", type=float, default=50)
    options = parser.parse_args()
    if not (DIST / "built.mjs").exists() or not find_chromium():
        sys.exit("This needs the browser decoder and Chromium; run `make web`, and install that.")
    is_pinned = hasattr(os, "sched_setaffinity")
    if is_pinned:  # the browser's processes inherit it
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    samples = find_samples(options.data)
    with tdnet.Codec(threads=1, backend="cpu") as codec:
        files = [codec.encode(sample.load(), quality=options.quality) for sample in samples]
        result = {
            "kind": "web",
            "environment": environment(codec, None),
            "native instruction set": instruction_sets()[0],
            "one core": is_pinned,
            "pictures": len(samples),
            "set": set_digest(samples),
            "quality": options.quality,
            "rounds": options.rounds,
            **measure(codec, files, options.rounds),
            "gzipped bytes": gzipped_sizes(codec.model_id),
        }
    text = json.dumps(result, indent=1) + "\n"
    print(text, end="")
    if options.output:
        options.output.write_text(text)


if __name__ == "__main__":
    main()
