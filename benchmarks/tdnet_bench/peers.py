"""The other codecs, through Pillow, each on one thread and tuned for PSNR where it can be."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from PIL import Image

from tdnet.errors import TDNetError, reason
from tdnet.images.read import register_optional_plugins


@dataclass(frozen=True)
class Peer:
    name: str
    format: str
    package: str
    options: dict[str, Any]
    settings: tuple[int, ...]  # of its curve; a larger setting gives a larger file
    timed_setting: int  # near 0.5 bpp on Kodak
    setting_options: Callable[[int], dict[str, Any]] = lambda quality: {"quality": quality}

    @property
    def description(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.options.items())

    def encode(self, image: Image.Image, setting: int) -> bytes:
        buffer = io.BytesIO()
        image.save(buffer, self.format, **self.options, **self.setting_options(setting))
        return buffer.getvalue()

    def decode(self, data: bytes) -> Image.Image:
        image = Image.open(io.BytesIO(data), formats=[self.format])
        image.load()
        return image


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
    Peer("WebP", "WEBP", "pillow", {"method": 6}, (1, 15, 40, 70, 85, 93), 30),
    Peer(
        "AVIF",
        "AVIF",
        "pillow",
        {"speed": 6, "subsampling": "4:4:4", "advanced": {"tune": "psnr"}, "max_threads": 1},
        (12, 26, 40, 55, 70, 85),
        45,
    ),
    Peer(
        "HEIC",
        "HEIF",
        "pillow-heif",
        {"chroma": 444, "enc_params": {"preset": "medium", "tune": "psnr", "x265:pools": "1"}},
        (16, 27, 38, 49, 60),
        36,
    ),
    Peer(
        "JPEG XL",
        "JXL",
        "pillow-jxl-plugin",
        {"effort": 7, "num_threads": 1},
        (10, 35, 60, 80, 92),
        45,
    ),
)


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


def choose_peers(names: Sequence[str] | None) -> tuple[list[Peer], dict[str, str]]:
    """The peers that work here, and for each other one why it is skipped."""

    def plain(name: str) -> str:
        return name.replace(" ", "").lower()

    known = {plain(peer.name): peer for peer in PEERS}
    wanted = [plain(name) for name in names or known if name != "none"]
    if unknown := [name for name in wanted if name not in known]:
        raise TDNetError(f"there is no peer {unknown[0]}; choose from {', '.join(known)} or none.")
    working, skipped = [], {}
    for peer in (known[name] for name in dict.fromkeys(wanted)):
        if peer.format not in _writable_formats():
            skipped[peer.name] = f"not installed; it needs {peer.package}"
            continue
        try:
            peer.decode(peer.encode(Image.new("RGB", (64, 64)), peer.timed_setting))
        except (OSError, ValueError, RuntimeError) as error:
            skipped[peer.name] = f"{peer.package} cannot code it: {reason(error)}"
        else:
            working.append(peer)
    return working, skipped
