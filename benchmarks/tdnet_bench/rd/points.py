"""One file's size and scores for every picture, codec and setting."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from PIL import Image

from tdnet.bitstream.info import bits_per_pixel
from tdnet.images.pixels import Pixels
from tdnet.support.terminal import progress
from tdnet_bench.journal import Journal
from tdnet_bench.metrics.bd_rate import Point
from tdnet_bench.metrics.measures import MEASURES, Scorer, version_of
from tdnet_bench.peers import Peer
from tdnet_bench.samples import Sample


@dataclass(frozen=True)
class Contender:
    """What makes one curve: a peer, or one of TDNet's models by quality or by group."""

    name: str
    description: str
    settings: Sequence[int]
    encode: Callable[[Image.Image, int], bytes]
    decode: Callable[[bytes], Image.Image]
    journal: Journal
    identity: object  # what its files depend on, besides the picture and the setting
    part_sizes: Mapping[str, Callable[[bytes], int]] = field(default_factory=dict)  # in bytes

    @classmethod
    def of_peer(cls, peer: Peer, journal: Journal) -> "Contender":
        identity = (peer.description, peer.version)
        return cls(
            peer.name, peer.description, peer.settings, peer.encode, peer.decode, journal, identity
        )


def measure_points(
    samples: Sequence[Sample], contenders: Sequence[Contender], measures: Sequence[str]
) -> list[Point]:
    cases = [(contender, setting) for contender in contenders for setting in contender.settings]
    versions = {name: version_of(name) for name in measures}
    points = []
    with progress("measuring", len(samples) * len(cases)) as advance:
        for sample in samples:
            image = sample.load()
            scorer = Scorer(np.asarray(image))
            for contender, setting in cases:
                points.append(_point(sample, image, scorer, contender, setting, versions))
                advance(f"{sample.name}: {contender.name}")
    return points


def _point(
    sample: Sample,
    image: Image.Image,
    scorer: Scorer,
    contender: Contender,
    setting: int,
    versions: Mapping[str, object],
) -> Point:
    """The journal has each score apart, and the file is made only if it lacks one."""

    @cache
    def file() -> bytes:
        return contender.encode(image, setting)

    @cache
    def decoded() -> Pixels:
        return np.asarray(contender.decode(file()).convert("RGB"))

    def once(what: object, measure: Callable[[], Any]) -> Any:
        identity = (sample.digest, image.size, contender.name, contender.identity, setting, what)
        return contender.journal.once(identity, measure)

    def sizes() -> dict[str, int]:
        parts = {name: size_of(file()) for name, size_of in contender.part_sizes.items()}
        return {"bytes": len(file()), **parts}

    def score(name: str) -> float | None:
        if name not in versions:
            return None
        found: float | None = once(versions[name], lambda: scorer.score(name, decoded()))
        return found

    point: Point = {"picture": sample.name, "codec": contender.name, "setting": setting}
    point |= once("sizes", sizes)
    point["bpp"] = bits_per_pixel(point["bytes"], *image.size)
    return point | {name: score(name) for name in MEASURES}
