"""The pictures of a benchmark, and the machine that it ran on."""

import hashlib
import platform
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, features

from tdnet.coding.codec import Codec
from tdnet.errors import TDNetError, notices_to
from tdnet.images.read import has_picture_suffix, read_picture
from tdnet.support.files import walk_files
from tdnet.support.terminal import print_message
from tdnet.support.threads import usable_cores

_PACKAGES = ("tdnet", "numpy", "pillow", "pillow-heif", "pillow-jxl-plugin", "onnxruntime")
_GPU_PACKAGES = ("onnxruntime-gpu", "pycuda", "tensorrt", "tensorrt-rtx")


@dataclass(frozen=True)
class Sample:
    name: str
    path: Path
    digest: str  # of its pixels

    def load(self) -> Image.Image:
        return _load(self.path)


def _load(path: Path) -> Image.Image:
    """RGB with no metadata, so that every codec is given the same and no more."""
    with notices_to(lambda _: None):
        return Image.fromarray(np.ascontiguousarray(read_picture(path).rgb()))


def find_samples(folder: Path) -> list[Sample]:
    samples = []
    for path in filter(has_picture_suffix, walk_files(folder)):
        try:
            digest = hashlib.sha256(_load(path).tobytes()).hexdigest()[:16]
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


def library_versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = {"python": platform.python_version()}
    for package in (*_PACKAGES, *_GPU_PACKAGES):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions | {name: features.version(name) for name in ("avif", "webp", "jpg_2000")}


def environment(codec: Codec) -> dict[str, Any]:
    device = getattr(codec.pipelines.of(codec.models.default).backend, "device", None)
    return {
        "cpu": _cpu_name(),
        "cores": usable_cores(),
        "gpu": device and device.name,
        "system": f"{platform.system()} {platform.machine()}",
        "backend": codec.backend,
        "model": codec.model_id,
        "precision": codec.models.default.manifest.precision,
        "versions": library_versions(),
    }


def _cpu_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
