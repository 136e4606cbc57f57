"""Batches of crops. Each depends only on the seed and its number, so that a run resumes exactly."""

import itertools
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.support.threads import in_order, usable_cores
from tdnet_train import stopping
from tdnet_train.data.crops import Cropping, Windows, mirrored
from tdnet_train.data.generated import generated_picture
from tdnet_train.data.pictures import PictureSet, load_rgb
from tdnet_train.devices import seeded

CACHE_BYTES = 360 << 20  # of decoded pictures, in each loading process
_SHARE_OF_DEVICE = 0.25  # of its free memory, which a set may take
_GENERATED_ON_DEVICE = 2000  # pictures


def batches(
    pictures: PictureSet,
    cropping: Cropping,
    seed: Sequence[int],
    first: int,
    device: torch.device,
    workers: int,
) -> Generator[Tensor, None, None]:
    """From the one numbered `first` on, without end."""
    source: Iterator[Windows]
    if _fits(pictures, device):
        resident = ResidentWindows(pictures, cropping, seed, device)
        source = map(resident.__getitem__, itertools.count(first))
    else:
        source = _from_loader(LoadedWindows(pictures, cropping, seed), first, device, workers)
    for number, windows in enumerate(source, first):
        yield cropping.crops(windows, seeded(device, *seed, number, 2))


def _fits(pictures: PictureSet, device: torch.device) -> bool:
    if device.type != "cuda":
        return False
    free, _ = torch.cuda.mem_get_info(device)
    return 3 * pictures.training_pixels < _SHARE_OF_DEVICE * free


class ResidentWindows:
    """The whole set lies on the device, and is cut there."""

    def __init__(
        self, pictures: PictureSet, cropping: Cropping, seed: Sequence[int], device: torch.device
    ) -> None:
        self._cropping, self._seed, self._photographs = cropping, seed, len(pictures.training)
        self._generated = _GENERATED_ON_DEVICE if cropping.augment else 0
        sizes = [*pictures.training_sizes, *[(cropping.side, cropping.side)] * self._generated]
        starts = [0, *itertools.accumulate(height * width for height, width in sizes)]
        self._sizes, self._starts = (torch.tensor(rows, device=device) for rows in (sizes, starts))
        self._pixels = torch.empty(starts[-1], 3, dtype=torch.uint8, device=device)

        def picture(number: int) -> Pixels:
            if number < self._photographs:
                return _reloaded(pictures.training[number], sizes[number])
            return generated_picture(cropping.side, np.random.default_rng([*seed, number]))

        with ThreadPoolExecutor(threads := min(usable_cores(), 8)) as pool:
            futures = (pool.submit(picture, number) for number in range(len(sizes)))
            for number, pixels in enumerate(in_order(futures, 2 * threads)):
                rows = torch.from_numpy(pixels.reshape(-1, 3).copy())
                self._pixels[starts[number] : starts[number + 1]] = rows

    def __getitem__(self, number: int) -> Windows:
        cropping, device = self._cropping, self._pixels.device
        random = seeded(device, *self._seed, number)
        places = cropping.places(self._sizes[: self._photographs], random)
        drawn = torch.randint(
            self._generated or 1, (cropping.count,), generator=random, device=device
        )
        picture = torch.where(places.generated, self._photographs + drawn, places.picture)
        height, width = self._sizes[picture].T[..., None]
        rows = mirrored(places.top[:, None], cropping.window, height)
        columns = mirrored(places.left[:, None], cropping.window, width)
        indices = (self._starts[picture][:, None] + rows * width)[..., None] + columns[:, None]
        return Windows(self._pixels[indices], places.span, places.generated)


class LoadedWindows(Dataset[Windows | TDNetError]):
    """The host reads pictures as they are needed."""

    def __init__(self, pictures: PictureSet, cropping: Cropping, seed: Sequence[int]) -> None:
        self._pictures, self._cropping, self._seed = pictures, cropping, seed
        self._sizes = torch.tensor(pictures.training_sizes)
        self._cache: LRUCache[int, Pixels] = LRUCache(CACHE_BYTES, attrgetter("nbytes"))

    def __getitem__(self, number: int) -> Windows | TDNetError:
        """An error is returned, since a loader's process would bury it in a trace."""
        cropping, windows = self._cropping, []
        places = cropping.places(self._sizes, seeded(self._sizes.device, *self._seed, number))
        random = np.random.default_rng([*self._seed, number])
        for index, top, left, _, generated in zip(*places, strict=True):
            try:
                pixels = (
                    generated_picture(cropping.side, random)
                    if generated
                    else self._read(int(index))
                )
            except TDNetError as error:
                return error
            rows = mirrored(top, cropping.window, pixels.shape[0]).numpy()
            columns = mirrored(left, cropping.window, pixels.shape[1]).numpy()
            windows.append(pixels.take(rows, 0).take(columns, 1))
        return Windows(torch.from_numpy(np.stack(windows)), places.span, places.generated)

    def _read(self, index: int) -> Pixels:
        if index in self._cache:
            return self._cache[index]
        pixels = _reloaded(self._pictures.training[index], self._pictures.training_sizes[index])
        if pixels.nbytes > self._cache.maxsize:
            return pixels
        return self._cache.setdefault(index, pixels)


def _reloaded(path: Path, size: tuple[int, int]) -> Pixels:
    try:
        pixels = load_rgb(path)
    except TDNetError as error:
        raise TDNetError(f"{path} changed during training: {error}") from error
    if pixels.shape[:2] != size:
        raise TDNetError(f"{path} changed its size during training; put it back to resume.")
    return pixels


def _from_loader(
    source: LoadedWindows, first: int, device: torch.device, workers: int
) -> Iterator[Windows]:
    loader = DataLoader(
        source,
        batch_size=None,
        sampler=itertools.count(first),
        num_workers=workers,
        pin_memory=device.type == "cuda",
        worker_init_fn=stopping.ignore_stop_signals,
    )
    with stopping.stop_signals_held_back():
        loaded = iter(loader)
    for windows in loaded:
        if isinstance(windows, TDNetError):
            raise windows
        yield Windows(*(part.to(device, non_blocking=True) for part in windows))
