"""There are two TensorRT libraries, classic and RTX. This module picks one for a card."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module, metadata
from typing import Any, NamedTuple

from tdnet.errors import TDNetError
from tdnet.learned.cuda.device import GPU_EXTRA, Device
from tdnet.learned.interface import UnavailableError

RTX, CLASSIC = "tensorrt_rtx", "tensorrt"
_RTX_ARCHITECTURES = (75, 80, 86, 89)  # and all from _RTX_FROM on
_RTX_FROM = 120
_BLACKWELL, _CLASSIC_FOR_BLACKWELL = 100, (10, 8)


class Release(NamedTuple):
    """A release names a library without importing it."""

    name: str
    version: str

    @classmethod
    def of(cls, library: Any) -> "Release":
        return cls(library.__name__, library.__version__)

    def supports(self, architecture: int) -> bool:
        if self.name == RTX:
            return architecture in _RTX_ARCHITECTURES or architecture >= _RTX_FROM
        version = tuple(map(int, self.version.split(".")[:2]))
        return architecture < _BLACKWELL or version >= _CLASSIC_FOR_BLACKWELL


def tensorrt_library(
    device: Device | None = None, has_engines: Callable[[Release], bool] = lambda _: False
) -> Any:
    """Of those that support the card, it prefers one that is loaded, one with engines, then RTX.

    The choice is made before any import, since polygraphy binds to one library for good.
    """

    def rank(name: str) -> tuple[bool, ...]:
        release = _installed(name)
        unfit = bool(device and release and not release.supports(device.architecture))
        return unfit, name not in sys.modules, not (release and has_engines(release))

    unfit = None
    for name in sorted((RTX, CLASSIC), key=rank):
        try:
            library = import_module(name)
        except ImportError:
            continue
        release = Release.of(library)
        if name == CLASSIC and int(release.version.split(".")[0]) < 10:
            continue
        if device is None or release.supports(device.architecture):
            return library
        unfit = release
    if device and unfit:
        raise TDNetError(
            f"{unfit.name} {unfit.version} does not support the GPU {device.name} "
            f"(sm_{device.architecture}); install tensorrt 10.8 or later, or use --backend cuda."
        )
    raise UnavailableError(f"TensorRT 10 or later, or TensorRT-RTX, is not installed; {GPU_EXTRA}.")


def _installed(name: str) -> Release | None:
    for package in (name, f"{name}_cu13", f"{name}_cu12"):
        try:
            return Release(name, metadata.version(package))
        except metadata.PackageNotFoundError:
            continue
    return None


@cache
def tensorrt_logger(library: Any) -> Any:
    """The logger must outlive all that uses it, so it is kept. It holds the last error's text."""

    class Logger(library.ILogger):  # type: ignore[misc]
        last_error = ""

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(library.ILogger.Severity.ERROR):
                self.last_error = message

    return Logger()


def is_rtx(library: Any) -> bool:
    return bool(library.__name__ == RTX)
