"""Training crops from a folder as people keep it. A batch depends only on seed and number."""

import hashlib
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np
import torch
from cachetools import LRUCache
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from tdnet.errors import TDNetError, notices_to
from tdnet.images.pixels import Pixels
from tdnet.images.read import has_picture_suffix, read_picture
from tdnet.support.files import walk_files
from tdnet.support.terminal import progress
from tdnet.support.threads import in_order, usable_cores
from tdnet_train.data.generated import generated_picture

CACHE_BYTES = 360 << 20  # of decoded pictures, in each loading process


@dataclass(frozen=True)
class PictureSet:
    training: list[Path]
    held_out: list[Path]
    training_pixels: int
    broken: int
    strays: int
    fingerprint: str  # of the usable files' names and sizes


def load_rgb(path: Path) -> Pixels:
    with notices_to(lambda _: None):
        return read_picture(path, frame=0).rgb()


def scan(folder: Path, held_out_share: float, show_progress: bool = False) -> PictureSet:
    """Decode every picture once, so that a broken one is found now and not hours in."""
    files = walk_files(folder)
    candidates = [path for path in files if has_picture_suffix(path)]
    pixels: dict[Path, int] = {}
    threads = min(usable_cores(), 8)
    with (
        ThreadPoolExecutor(threads) as pool,
        progress("checking", len(candidates), show_progress) as advance,
    ):
        counts = in_order((pool.submit(_pixel_count, path) for path in candidates), 2 * threads)
        for path, count in zip(candidates, counts, strict=True):
            if count:
                pixels[path] = count
            advance()
    if not pixels:
        raise TDNetError(f"{folder} has no readable pictures; give a folder that has some.")

    def name(path: Path) -> bytes:
        return os.fsencode(path.relative_to(folder).as_posix())

    # By a hash of the name, so that the split survives other seeds and a moved folder.
    order = sorted(pixels, key=lambda path: hashlib.sha256(name(path)).digest())
    count = min(max(round(held_out_share * len(order)), 1), len(order) - 1)
    training = order[count:]
    return PictureSet(
        training=training,
        held_out=order[:count] or training,
        training_pixels=sum(pixels[path] for path in training),
        broken=len(candidates) - len(pixels),
        strays=len(files) - len(candidates),
        fingerprint=hashlib.sha256(
            repr([(name(p), pixels[p]) for p in order]).encode()
        ).hexdigest(),
    )


def _pixel_count(path: Path) -> int:
    try:
        return load_rgb(path).size // 3
    except TDNetError:
        return 0


def random_crop(picture: Pixels, size: int, random: np.random.Generator) -> Pixels:
    """A picture smaller than the crop is mirrored until it fits."""
    top, left = (random.integers(max(side - size, 0) + 1) for side in picture.shape[:2])
    crop = picture[top : top + size, left : left + size]
    return np.pad(crop, [(0, size - side) for side in crop.shape[:2]] + [(0, 0)], "symmetric")


def to_tensor(crops: Sequence[Pixels]) -> Tensor:
    return torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2) / 255


def fixed_crops(paths: Sequence[Path], count: int, size: int) -> Tensor:
    """The same crops in every run, from the pictures in turn."""
    random = np.random.default_rng(0)
    pictures = (load_rgb(paths[index % len(paths)]) for index in range(count))
    return to_tensor([random_crop(picture, size, random) for picture in pictures])


class Batches(Dataset[Tensor | TDNetError]):
    """Indexed by iteration. An error is returned: a loader's process would bury it in a trace."""

    def __init__(
        self, paths: Sequence[Path], crop: int, batch: int, augment: bool, seed: Sequence[int]
    ) -> None:
        self._paths, self._crop, self._batch = paths, crop, batch
        self._augment, self._seed = augment, seed
        self._cache: LRUCache[Path, Pixels] = LRUCache(CACHE_BYTES, attrgetter("nbytes"))

    def __getitem__(self, iteration: int) -> Tensor | TDNetError:
        random = np.random.default_rng([*self._seed, iteration])
        try:
            return to_tensor([self._sample(random) for _ in range(self._batch)])
        except TDNetError as error:
            return error

    def _sample(self, random: np.random.Generator) -> Pixels:
        if self._augment and random.random() < 0.08:
            return generated_picture(self._crop, random)
        picture = self._picture(self._paths[int(random.integers(len(self._paths)))])
        take = _varied_crop if self._augment else random_crop
        rows, columns = random.choice([1, -1], 2)
        return take(picture, self._crop, random)[::rows, ::columns]

    def _picture(self, path: Path) -> Pixels:
        if path in self._cache:
            return self._cache[path]
        try:
            picture = load_rgb(path)
        except TDNetError as error:
            raise TDNetError(f"{path} changed during training: {error}") from error
        if picture.nbytes > self._cache.maxsize:
            return picture
        return self._cache.setdefault(path, picture)


def _varied_crop(picture: Pixels, size: int, random: np.random.Generator) -> Pixels:
    """Also what a small set has too little of: large smooth pictures, dark, grainy, vivid ones."""
    if random.random() < 0.22:
        source = random_crop(picture, round(size / random.uniform(1.2, 3.5)), random)
        crop = np.asarray(Image.fromarray(source).resize((size, size), Image.Resampling.LANCZOS))
    else:
        crop = random_crop(picture, size, random)
    values = crop.transpose(1, 0, 2) if random.random() < 0.3 else crop
    values = values.astype(np.float32)
    if random.random() < 0.4:
        grey = values.mean(axis=2, keepdims=True)
        values = grey + (values - grey) * max(random.uniform(-0.1, 1.4), 0)
    if random.random() < 0.1:
        values = values[..., random.permutation(3)]
    if random.random() < 0.3:
        values = values * random.uniform(0.5, 1.4)
    if random.random() < 0.15:
        values = values + random.normal(0, random.uniform(0.5, 3), (size, size, 1))
    return np.asarray(np.rint(values).clip(0, 255), np.uint8)
