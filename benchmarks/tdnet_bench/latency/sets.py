"""A set has pictures of one size, and our files of them near half a bit a pixel."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from statistics import fmean
from typing import Any, Self, TypeVar

import numpy as np
from PIL import Image, ImageOps

from tdnet.bitstream.info import bits_per_pixel
from tdnet.codec import Codec
from tdnet.images.pixels import Pixels
from tdnet.support.threads import usable_cores
from tdnet_bench.metrics.measures import MEASURES
from tdnet_bench.samples import Sample

Result = TypeVar("Result")

SMALL_SIZE = (500, 375)  # typical of what classifiers are trained on
_BITS_PER_PIXEL = 0.5
_MOST_PICTURES = 32  # held in memory, and taken in turns


@dataclass(frozen=True)
class CodedSet:
    pictures: list[Pixels]
    quality: int
    files: list[bytes]

    @classmethod
    def of(
        cls,
        samples: Sequence[Sample],
        codec: Codec,
        tune: str | None,
        size: tuple[int, int] | None = None,
    ) -> Self:
        """Upright pictures are turned, and all are then fitted to `size`, or to the first's."""
        images = [_lying(sample.load()) for sample in samples[:_MOST_PICTURES]]
        pictures = [np.array(ImageOps.fit(image, size or images[0].size)) for image in images]

        @cache
        def files(quality: int) -> list[bytes]:
            return list(codec.encode_many(pictures, quality=quality, tune=tune))

        quality = nearest_setting(lambda each: _mean_bpp(files(each), pictures), _BITS_PER_PIXEL)
        return cls(pictures, quality, files(quality))

    @property
    def size(self) -> tuple[int, int]:
        return self.pictures[0].shape[1], self.pictures[0].shape[0]

    def bpp(self, files: Sequence[bytes]) -> float:
        return _mean_bpp(files, self.pictures)

    def scorer(self) -> Callable[[Sequence[Pixels]], float]:
        """The result gives the mean SSIMULACRA 2 of a decoding of all the pictures."""
        scores = on_all_cores(MEASURES["ssimulacra2"].against, self.pictures)
        return lambda decoded: fmean(on_all_cores(lambda score, it: score(it), scores, decoded))


def nearest_setting(figure: Callable[[int], float], target: float) -> int:
    """It is one of the qualities from 1 to 100, with which `figure` rises."""
    remembered = cache(figure)
    above = 1 + bisect_left(range(1, 100), target, key=remembered)
    return min(max(above - 1, 1), above, key=lambda setting: abs(remembered(setting) - target))


def on_all_cores(work: Callable[..., Result], *arguments: Sequence[Any]) -> list[Result]:
    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(work, *arguments))


def _lying(image: Image.Image) -> Image.Image:
    return image.transpose(Image.Transpose.ROTATE_90) if image.height > image.width else image


def _mean_bpp(files: Sequence[bytes], pictures: Sequence[Pixels]) -> float:
    height, width, _ = pictures[0].shape
    return bits_per_pixel(sum(map(len, files)), width, height) / len(files)
