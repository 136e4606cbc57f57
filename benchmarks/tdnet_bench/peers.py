"""The other codecs, each on one thread, with settings that span TDNet's rates where they can."""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module, metadata, util
from typing import Any

import numpy as np
from PIL import Image, features

from tdnet.errors import TDNetError, reason
from tdnet.images.sources import register_optional_plugins


@dataclass(frozen=True)
class Peer:
    """A codec that Pillow can save and open."""

    name: str
    format: str
    package: str
    options: dict[str, Any]
    settings: tuple[int, ...]  # of its curve; a larger setting gives a larger file
    timed_setting: int  # 0.5 to 0.8 bpp on Kodak
    setting_options: Callable[[int], dict[str, Any]] = lambda quality: {"quality": quality}

    @property
    def description(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.options.items())

    @property
    def version(self) -> object:
        """Of the package, and of the codecs that a build of Pillow takes from the system."""
        return metadata.version(self.package), pillow_codec_versions()

    def is_installed(self) -> bool:
        return self.format in _writable_formats()

    def encode(self, image: Image.Image, setting: int) -> bytes:
        buffer = io.BytesIO()
        image.save(buffer, self.format, **self.options, **self.setting_options(setting))
        return buffer.getvalue()

    def decode(self, data: bytes) -> Image.Image:
        image = Image.open(io.BytesIO(data), formats=[self.format])
        image.load()
        return image


class JpegliPeer(Peer):
    """jpegli has no Pillow plugin. Its own decoder restores more of its files than libjpeg does."""

    def is_installed(self) -> bool:
        return util.find_spec(self.package) is not None

    def encode(self, image: Image.Image, setting: int) -> bytes:
        options = self.options | self.setting_options(setting)
        return bytes(import_module(self.package).encode(np.asarray(image), **options))

    def decode(self, data: bytes) -> Image.Image:
        return Image.fromarray(import_module(self.package).decode(data))


# What people get when they save an AVIF. libavif tunes it for looks.
DEFAULT_AVIF = Peer(
    "AVIF default", "AVIF", "pillow", {"max_threads": 1}, (10, 30, 48, 65, 82, 88), 46
)


def _slow_avif(subsampling: str) -> Peer:
    options = {"speed": 3, "subsampling": subsampling} | DEFAULT_AVIF.options
    return replace(DEFAULT_AVIF, name=f"AVIF slow {subsampling}", options=options)


PEERS = (
    Peer(
        "JPEG",
        "JPEG",
        "pillow",
        {"optimize": True, "subsampling": "4:2:0"},
        (5, 12, 25, 50, 75, 90),
        25,
    ),
    Peer(
        "JPEG 2000",
        "JPEG2000",
        "pillow",
        {"irreversible": True, "mct": 1, "quality_mode": "rates"},
        (2, 5, 10, 20, 35, 60),
        12,
        lambda setting: {"quality_layers": [24 / (0.04 * setting)]},  # 0.04 bpp a unit
    ),
    JpegliPeer(
        "jpegli",
        "JPEG",
        "ajpegli",
        {"progressive": 2, "subsampling": "420"},
        (1, 10, 25, 50, 75, 91),
        30,
    ),
    Peer("WebP", "WEBP", "pillow", {"method": 6}, (0, 15, 40, 70, 85, 93), 30),
    Peer(
        "AVIF",
        "AVIF",
        "pillow",
        {"speed": 6, "subsampling": "4:4:4", "advanced": {"tune": "psnr"}, "max_threads": 1},
        (12, 26, 40, 55, 70, 85),
        45,
    ),
    DEFAULT_AVIF,
    # AVIF at its best for looks. Which of the two wins depends on the measure and the pictures.
    _slow_avif("4:2:0"),
    _slow_avif("4:4:4"),
    Peer(
        "HEIC",
        "HEIF",
        "pillow-heif",
        {"chroma": 444, "enc_params": {"preset": "medium", "tune": "psnr", "x265:pools": "1"}},
        (7, 16, 27, 38, 49, 60),
        36,
    ),
    Peer(
        "JPEG XL",
        "JXL",
        "pillow-jxl-plugin",
        {"effort": 7, "num_threads": 1},
        (0, 10, 22, 35, 60, 80, 92),
        45,
    ),
)


def pillow_codec_versions() -> dict[str, str | None]:
    return {name: features.version(name) for name in ("avif", "webp", "jpg_2000", "libjpeg_turbo")}


@cache
def _writable_formats() -> set[str]:
    register_optional_plugins()
    Image.init()
    for module, setting in (
        ("PIL.AvifImagePlugin", "DEFAULT_MAX_THREADS"),
        ("pillow_heif.options", "DECODE_THREADS"),
        ("pillow_jxl.JpegXLImagePlugin", "DECODE_THREADS"),
    ):
        try:
            setattr(import_module(module), setting, 1)
        except ImportError:
            continue
    return set(Image.SAVE)


def option_name(name: str) -> str:
    """As --peer takes it."""
    return re.sub("[ _:-]", "", name).lower()


def choose_peers(names: Sequence[str] | None) -> tuple[list[Peer], dict[str, str]]:
    """The peers that work here, and for each other one why it is skipped."""
    known = {option_name(peer.name): peer for peer in PEERS}
    wanted = [option_name(name) for name in names or known if name != "none"]
    if unknown := [name for name in wanted if name not in known]:
        raise TDNetError(f"there is no peer {unknown[0]}; choose from {', '.join(known)} or none.")
    working, skipped = [], {}
    for peer in (known[name] for name in dict.fromkeys(wanted)):
        if not peer.is_installed():
            skipped[peer.name] = f"not installed; it needs {peer.package}"
            continue
        try:
            peer.decode(peer.encode(Image.new("RGB", (64, 64)), peer.timed_setting))
        except (ImportError, OSError, ValueError, RuntimeError) as error:
            skipped[peer.name] = f"{peer.package} cannot code it: {reason(error)}"
        else:
            working.append(peer)
    return working, skipped
