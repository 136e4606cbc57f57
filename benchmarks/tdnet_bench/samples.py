"""The pictures of a benchmark."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from tdnet.errors import TDNetError, notices_to
from tdnet.images.read import has_picture_suffix, read_picture
from tdnet.support.files import walk_files
from tdnet.support.terminal import print_message


@dataclass(frozen=True)
class Sample:
    name: str
    path: Path
    digest: str  # of its pixels

    def load(self) -> Image.Image:
        return load_rgb(self.path)


def load_rgb(path: Path) -> Image.Image:
    """RGB with no metadata, so that every codec is given the same and no more."""
    with notices_to(lambda _: None):
        return Image.fromarray(np.ascontiguousarray(read_picture(path).rgb()))


def find_samples(folder: Path) -> list[Sample]:
    samples = []
    for path in filter(has_picture_suffix, walk_files(folder)):
        try:
            digest = hashlib.sha256(load_rgb(path).tobytes()).hexdigest()[:16]
        except TDNetError as error:
            print_message(f"notice: skipping {path}: {error}")
        else:
            samples.append(Sample(path.relative_to(folder).as_posix(), path, digest))
    if not samples:
        raise TDNetError(f"{folder} has no readable pictures; give a folder that has some.")
    return samples


def set_digest(samples: Iterable[Sample]) -> str:
    """The same for the same pixels, whatever the files' names and formats."""
    return hashlib.sha256("".join(sorted(s.digest for s in samples)).encode()).hexdigest()[:16]
