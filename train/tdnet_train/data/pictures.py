"""The pictures in a folder as people keep it, and the crops of them that stay the same."""

import hashlib
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tdnet.errors import TDNetError, notices_to
from tdnet.images.pixels import Pixels
from tdnet.images.read import has_picture_suffix, read_picture
from tdnet.support.files import walk_files
from tdnet.support.terminal import progress
from tdnet.support.threads import in_order, usable_cores


@dataclass(frozen=True)
class PictureSet:
    training: list[Path]
    held_out: list[Path]
    training_sizes: list[tuple[int, int]]  # height and width
    broken: list[str]  # a line on each, which names it
    strays: int
    fingerprint: str  # of the usable files' names and sizes

    @property
    def training_pixels(self) -> int:
        return sum(map(math.prod, self.training_sizes))


def load_rgb(path: Path) -> Pixels:
    with notices_to(lambda _: None):
        return read_picture(path, frame=0).rgb()


def scan(folder: Path, held_out_share: float, show_progress: bool = False) -> PictureSet:
    """Decode every picture once, so that a broken one is found now and not hours in."""
    files = walk_files(folder)
    candidates = [path for path in files if has_picture_suffix(path)]
    sizes: dict[Path, tuple[int, int]] = {}
    broken = []
    threads = min(usable_cores(), 8)
    with (
        ThreadPoolExecutor(threads) as pool,
        progress("checking", len(candidates), show_progress) as advance,
    ):
        found = in_order((pool.submit(_size_or_fault, path) for path in candidates), 2 * threads)
        for path, size in zip(candidates, found, strict=True):
            if isinstance(size, str):
                broken.append(size)
            else:
                sizes[path] = size
            advance()
    if not sizes:
        first = f" The first: {broken[0]}" if broken else ""
        raise TDNetError(f"{folder} has no readable pictures; give a folder that has some.{first}")

    def name(path: Path) -> bytes:
        return os.fsencode(path.relative_to(folder).as_posix())

    # By a hash of the name, so that the split survives other seeds and a moved folder.
    order = sorted(sizes, key=lambda path: hashlib.sha256(name(path)).digest())
    count = min(max(round(held_out_share * len(order)), 1), len(order) - 1)
    training = order[count:]
    return PictureSet(
        training=training,
        held_out=order[:count] or training,
        training_sizes=[sizes[path] for path in training],
        broken=broken,
        strays=len(files) - len(candidates),
        fingerprint=hashlib.sha256(
            repr([(name(p), math.prod(sizes[p])) for p in order]).encode()
        ).hexdigest(),
    )


def _size_or_fault(path: Path) -> tuple[int, int] | str:
    try:
        height, width, _ = load_rgb(path).shape
    except TDNetError as error:
        return str(error) if str(path) in str(error) else f"{path}: {error}"
    return height, width


def random_crop(picture: Pixels, size: int, random: np.random.Generator) -> Pixels:
    """A picture smaller than the crop is mirrored until it fits."""
    top, left = (random.integers(max(side - size, 0) + 1) for side in picture.shape[:2])
    crop = picture[top : top + size, left : left + size]
    return np.pad(crop, [(0, size - side) for side in crop.shape[:2]] + [(0, 0)], "symmetric")


def to_tensor(crops: Sequence[Pixels]) -> Tensor:
    return torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2) / 255


def each_fixed_crop(paths: Sequence[Path], size: int) -> Iterator[Tensor]:
    """The same crops in every run, from the pictures in turn and without end."""
    random = np.random.default_rng(0)
    for path in itertools.cycle(paths):
        yield to_tensor([random_crop(load_rgb(path), size, random)])[0]


def fixed_crops(paths: Sequence[Path], count: int, size: int) -> Tensor:
    return torch.stack(list(itertools.islice(each_fixed_crop(paths, size), count)))
