"""Screenshots and drawings: the default file beside AVIF, the lossless one beside PNG and WebP."""

import io
import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean, geometric_mean, median
from typing import Any

import numpy as np
from PIL import Image

import tdnet
from tdnet_bench.journal import Journal
from tdnet_bench.metrics.measures import Scorer, version_of
from tdnet_bench.peers import DEFAULT_AVIF
from tdnet_bench.samples import Sample, set_digest

Row = dict[str, Any]

AVIF_QUALITY = 65
HIGH_QUALITIES = (90, 100)  # where a file is likeliest to outgrow the lossless one
_MEASURE = "ssimulacra2"
_TURNS = 3
# Each is the geometric mean of one column over another.
_SIZE_RATIOS = {
    "default / AVIF": ("bytes", "avif_bytes"),
    "lossless / PNG": ("lossless_bytes", "png_bytes"),
    "lossless / WebP": ("lossless_bytes", "webp_bytes"),
    "largest lossy / lossless": ("largest_bytes", "lossless_bytes"),
}
_TIME_RATIOS = {
    "encode / AVIF": ("encode_ms", "avif_encode_ms"),
    "decode / photograph": ("decode_ms", "photo_decode_ms"),
}


def measure_screens(
    samples: Sequence[Sample],
    codec: tdnet.Codec,
    tune: str | None,
    photo: Image.Image | None,
    journals: tuple[Journal, Journal],
) -> dict[str, Any]:
    """`journals` are for TDNet's figures, and for the peers' that do not depend on the machine."""
    own, peers = journals
    codec.decode(codec.encode(samples[0].load(), group=1, tune=tune))  # loads the model
    identity = codec.models.for_encoding(tune).manifest, codec.backend, photo is not None
    rows = [
        own.once((identity, s.digest), partial(_measure, s, codec, tune, photo, peers))
        | {"picture": s.name}
        for s in samples
    ]
    scored = [row for row in rows if row[_MEASURE] is not None]
    scores = {"TDNet": _MEASURE, "AVIF": "avif_score"} if scored else {}
    return {
        "set": set_digest(samples),
        "pictures": len(samples),
        "sizes": _ratios(rows, _SIZE_RATIOS),
        "times": _ratios(rows, _TIME_RATIOS),
        "scores": {name: fmean(row[column] for row in scored) for name, column in scores.items()},
        "per_picture": rows,
        "skipped": {} if photo else {"decode / photograph": "it needs --photo"},
    }


def _measure(
    sample: Sample, codec: tdnet.Codec, tune: str | None, photo: Image.Image | None, peers: Journal
) -> Row:
    image, encode = sample.load(), partial(codec.encode, tune=tune)
    scorer = Scorer(np.asarray(image))
    encoders = partial(encode, image), partial(DEFAULT_AVIF.encode, image, AVIF_QUALITY)
    data, avif = (encoder() for encoder in encoders)
    encode_ms, avif_encode_ms = _median_times(encoders)

    def peers_figures() -> Row:
        return {
            "avif_score": scorer.score(_MEASURE, np.asarray(DEFAULT_AVIF.decode(avif))),
            "png_bytes": _saved_size(image, "PNG", optimize=True),
            "webp_bytes": _saved_size(image, "WEBP", lossless=True),
        }

    files = [data] + ([] if photo is None else [_photograph(codec, tune, photo, image.size)])
    decode_ms = _median_times([partial(codec.decode, file) for file in files])

    identity = "screens", sample.digest, AVIF_QUALITY, DEFAULT_AVIF.version, version_of(_MEASURE)
    return {
        "picture": sample.name,
        "exact": tdnet.info(data).exact,
        "bytes": len(data),
        _MEASURE: scorer.score(_MEASURE, np.asarray(codec.decode(data))),
        "avif_bytes": len(avif),
        **peers.once(identity, peers_figures),
        "lossless_bytes": len(encode(image, lossless=True)),
        "largest_bytes": max(len(data), *(len(encode(image, quality=q)) for q in HIGH_QUALITIES)),
        "encode_ms": encode_ms,
        "avif_encode_ms": avif_encode_ms,
        "decode_ms": decode_ms[0],
        "photo_decode_ms": photo and decode_ms[1],
    }


def _photograph(
    codec: tdnet.Codec, tune: str | None, photo: Image.Image, size: tuple[int, int]
) -> bytes:
    """The default file of the photograph, cropped or mirrored to this size."""
    width, height = size
    missing = (0, max(height - photo.height, 0)), (0, max(width - photo.width, 0)), (0, 0)
    return codec.encode(np.pad(np.asarray(photo), missing, "symmetric")[:height, :width], tune=tune)


def _median_times(rivals: Sequence[Callable[[], object]]) -> list[float]:
    """They take turns, so that a change in the machine's pace meets them all."""
    turns = [[_time_of(work) for work in rivals] for _ in range(_TURNS)]
    return [median(times) for times in zip(*turns, strict=True)]


def _time_of(work: Callable[[], object]) -> float:
    """In milliseconds of processor time, which a busy machine disturbs least."""
    start = time.process_time()
    work()
    return 1000 * (time.process_time() - start)


def _saved_size(image: Image.Image, name: str, **options: Any) -> int:
    file = io.BytesIO()
    image.save(file, name, **options)
    return len(file.getvalue())


def _ratios(rows: Sequence[Row], columns: dict[str, tuple[str, str]]) -> dict[str, Row]:
    found = {
        name: [row[ours] / row[theirs] for row in rows if row[ours] and row[theirs]]
        for name, (ours, theirs) in columns.items()
    }
    return {
        name: {"geometric mean": geometric_mean(ratios), "worst": max(ratios)}
        for name, ratios in found.items()
        if ratios
    }
