"""Each call that users make takes turns with the same job done through Pillow's AVIF."""

import io
import os
import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, TypeAlias

from PIL import Image

from tdnet import Codec, info
from tdnet.default_codec import CodecSettings
from tdnet.errors import notices_to
from tdnet.images.write import OPTIONS
from tdnet_bench.latency.memory import mosaic
from tdnet_bench.latency.plan import QUALITY, LatencyPlan
from tdnet_bench.latency.processes import codec_flags, run_python
from tdnet_bench.peers import DEFAULT_AVIF
from tdnet_bench.samples import Sample

Call: TypeAlias = Callable[[], object]
Race: TypeAlias = tuple[str, Call, Call]  # a name, our call and AVIF's

# Each size has so many pictures.
_SIZES = {(32, 32): 8, (256, 256): 8, (768, 512): 8, (6000, 4000): 1}
_LEAST_SECONDS = 0.01  # a quicker call is repeated
_BATCH_SIZE, _PSNR = (224, 224), 33
_AVIF_OPTIONS = DEFAULT_AVIF.options | {"quality": DEFAULT_AVIF.timed_setting}
_SCRIPT = "import sys, PIL.Image, PIL.AvifImagePlugin; PIL.Image.open(sys.argv[1]).{}"


def measure_calls(
    samples: Sequence[Sample], settings: CodecSettings, plan: LatencyPlan
) -> list[dict[str, Any]]:
    """A call's row has its median ratio to AVIF at each size, and its own milliseconds."""
    rows: dict[str, dict[str, Any]] = defaultdict(dict)
    sizes = [size for size in _SIZES if size[0] * size[1] <= 1e6 * max(plan.megapixels)]
    with _on_one_core(), settings.open() as codec, tempfile.TemporaryDirectory() as folder:

        def turn(first: int, size: tuple[int, int]) -> dict[str, tuple[float, float]]:
            image = mosaic([*samples[first:], *samples[:first]], *size)
            with notices_to(lambda _: None):  # of targets that are met with room to spare
                return _timed([*_races(image, codec, codec_flags(settings), Path(folder))])

        turn(0, min(_SIZES))  # it loads the models, and fills the caches
        for size in sizes:
            count, label = min(_SIZES[size], len(samples)), "{} x {}".format(*size)
            turns = [turn(index * len(samples) // count, size) for index in range(count)]
            for name in turns[0]:
                pairs = [each[name] for each in turns]
                rows[name][label] = median(ours / theirs for ours, theirs in pairs)
                rows[name][f"{label}, ms"] = 1000 * median(ours for ours, _ in pairs)
    return [{"call": name, **row} for name, row in rows.items()]


@contextmanager
def _on_one_core() -> Iterator[None]:
    """Pillow's plugin takes all the cores that it may, and threads that wait also count as time."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _races(image: Image.Image, codec: Codec, flags: list[str], folder: Path) -> Iterator[Race]:
    """They must run in order, since a decode needs an encode's file."""
    files: dict[str, bytes] = {}

    def encode(name: str, **options: Any) -> None:
        files[name] = codec.encode(image, **options)

    def encode_avif() -> None:
        files["AVIF"] = DEFAULT_AVIF.encode(image, DEFAULT_AVIF.timed_setting)

    def decode(name: str = "", **options: Any) -> None:
        codec.decode(files[name], **options)

    def decode_avif() -> Image.Image:
        return DEFAULT_AVIF.decode(files["AVIF"])

    def opened(name: str) -> Image.Image:
        return Image.open(io.BytesIO(files[name]))

    ways: dict[str, dict[str, Any]] = {
        "": {"quality": QUALITY},
        ", group 3": {"group": 3},
        ", tune psnr": {"quality": QUALITY, "tune": "psnr"},
        ", lossless": {"lossless": True},
    }
    for way, options in ways.items():
        yield f"encode{way}", partial(encode, way, **options), encode_avif
    yield "encode, effort 2", lambda: codec.encode(image, quality=QUALITY, effort=2), encode_avif
    yield "encode to a size", lambda: codec.encode(image, size=len(files[""])), encode_avif
    yield "encode to a PSNR", lambda: codec.encode(image, psnr=_PSNR), encode_avif
    yield "Pillow's save", lambda: image.save(io.BytesIO(), "TDN", quality=QUALITY), encode_avif

    for way in ways:
        yield f"decode{way}", partial(decode, way), decode_avif
    quarter = (0, 0, image.width // 2, image.height // 2)
    eighth = (image.width // 8, image.height // 8)
    yield "decode a quarter", partial(decode, region=quarter), decode_avif
    yield "decode, reduce 2", partial(decode, reduce=2), lambda: decode_avif().reduce(2)
    yield "preview", lambda: codec.preview(files[""]), lambda: decode_avif().reduce(8)
    yield (
        "decode_batch to 224 x 224",
        lambda: codec.decode_batch([files[""]], size=_BATCH_SIZE),
        lambda: decode_avif().resize(_BATCH_SIZE, Image.Resampling.BILINEAR),
    )
    yield "info", lambda: info(files[""]), lambda: opened("AVIF")
    for name, use in {
        "Pillow's open": opened,
        "Pillow's load": lambda name: opened(name).load(),
        "Pillow's thumbnail": lambda name: opened(name).thumbnail(eighth),
    }.items():
        yield name, partial(use, ""), partial(use, "AVIF")

    source, ours, avif, png = (folder / name for name in ("in.png", "a.tdn", "a.avif", "a.png"))
    image.save(source, **OPTIONS["PNG"])
    python = partial(run_python, bytecode=folder / "bytecode")
    tdnet = partial(python, "-m", "tdnet")

    def script(method: str, *files: Path) -> Call:
        return partial(python, "-c", _SCRIPT.format(method), *files)

    yield (
        "tdnet encode",
        partial(tdnet, "encode", source, "-f", "-o", ours, "-q", QUALITY, *flags),
        script(f"save(sys.argv[2], **{_AVIF_OPTIONS})", source, avif),
    )
    yield (
        "tdnet decode",
        partial(tdnet, "decode", ours, "-f", "-o", png, *flags),
        script(f"save(sys.argv[2], **{OPTIONS['PNG']})", avif, png),
    )
    yield "tdnet info", partial(tdnet, "info", ours), script("size", avif)


def _timed(races: Sequence[Race]) -> dict[str, tuple[float, float]]:
    """A call of AVIF's that stands against several of ours is timed once."""
    seconds: dict[Call, float] = {}
    for _, *calls in races:
        seconds |= {call: _seconds(call) for call in calls if call not in seconds}
    return {name: (seconds[ours], seconds[theirs]) for name, ours, theirs in races}


def _seconds(call: Call) -> float:
    count = 1
    while True:
        start = _processor_time()
        for _ in range(count):
            call()
        if (spent := _processor_time() - start) >= _LEAST_SECONDS:
            return spent / count
        count *= 4


def _processor_time() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime
