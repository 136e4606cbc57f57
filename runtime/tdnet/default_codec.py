"""A process keeps these Codecs for itself, and the one-call functions use them."""

import os
import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING

from PIL import Image

from tdnet.bitstream.source import TdnFile
from tdnet.codec import Codec
from tdnet.decoding.decode import Region
from tdnet.encoding.effort import DEFAULT_EFFORT
from tdnet.learned.devices import Devices, OneCard
from tdnet.limits import DEFAULT_LIMITS, Limits

if TYPE_CHECKING:
    from tdnet.images.read import Source


@dataclass(frozen=True)
class CodecSettings:
    """These are a Codec's arguments, in a form that can travel to another process."""

    engine_dir: str | os.PathLike[str] | None = None
    threads: int | None = None
    backend: str | None = None
    device: Devices | OneCard = None
    limits: Limits = DEFAULT_LIMITS

    def open(self) -> Codec:
        return Codec(**vars(self))


_codecs: dict[CodecSettings | None, Codec] = {}
_lock = threading.Lock()


def shared_codec(settings: CodecSettings | None = None) -> Codec:
    """The process has one Codec with these settings."""
    with _lock:
        if settings not in _codecs:
            _codecs[settings] = (settings or CodecSettings()).open()
        return _codecs[settings]


def _start_afresh() -> None:
    """A forked child chooses its own backend, since it cannot use its parent's GPU."""
    global _lock
    _lock = threading.Lock()
    _codecs.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def encode(
    image: "Source",
    *,
    group: int | None = None,
    quality: float | None = None,
    bpp: float | None = None,
    size: int | None = None,
    psnr: float | None = None,
    lossless: bool = False,
    alpha_quality: float | None = None,
    tune: str | None = None,
    effort: int = DEFAULT_EFFORT,
    strip: bool = False,
    strip_gps: bool = False,
    frame: int | None = None,
) -> bytes:
    """This is `Codec.encode` with the shipped models."""
    return shared_codec().encode(**locals())


def decode(
    data: TdnFile, *, region: Region | None = None, partial: bool = False, reduce: int = 1
) -> Image.Image:
    """This is `Codec.decode` with the shipped models."""
    return shared_codec().decode(data, region=region, partial=partial, reduce=reduce)


def preview(data: TdnFile, *, partial: bool = False) -> Image.Image:
    """This is `Codec.preview` with the shipped models."""
    return shared_codec().preview(data, partial=partial)
