"""This module has what GIF, PNM and WebP files need besides Pillow's readers."""

import re
import struct
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image

from tdnet.errors import TDNetError
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.samples import Samples, samples_of
from tdnet.limits import Limits

_WEBP_SIDES = 1 << 14


def add_gif_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    file.seek(0)
    data = file.read()
    if match := re.search(rb"\x21\xff\x0bXMP DataXMP([^\x01\x0b]*+)\x01\xff\xfe", data):
        facts.add("xmp", match[1])
    if match := re.search(rb"\x21\xff\x0bICCRGBG1012", data):
        pieces, position = [], match.end()
        while size := data[position]:
            pieces.append(data[position + 1 : position + 1 + size])
            position += 1 + size
        facts.add("icc_profile", b"".join(pieces))


def gif_samples(image: Any, file: IO[bytes]) -> Samples | None:
    """Viewers leave clear what the first frame does not cover, where Pillow paints it."""
    left, top, right, bottom = image.dispose_extent
    if image.tell() or (right - left, bottom - top) == image.size:
        return None
    samples = samples_of(image, image.info.get("transparency"))
    alpha, frame = np.zeros(samples.colours.shape[:2], np.uint8), np.s_[top:bottom, left:right]
    alpha[frame] = 255 if samples.alpha is None else samples.alpha[frame]
    return replace(samples, alpha=alpha, own=None)


def check_webp(file: IO[bytes], limits: Limits) -> None:
    """libwebp makes room for the pixels on opening, and does not say when it lacks the memory."""
    file.seek(12)
    chunk = file.read(18)
    if chunk.startswith(b"VP8X"):
        width, height = (int.from_bytes(chunk[n : n + 3], "little") + 1 for n in (12, 15))
    elif chunk.startswith(b"VP8L"):
        sides = int.from_bytes(chunk[9:13], "little")
        width, height = sides % _WEBP_SIDES + 1, sides // _WEBP_SIDES % _WEBP_SIDES + 1
    else:
        width, height = (side % _WEBP_SIDES for side in struct.unpack_from("<HH", chunk, 14))
    limits.check_size(width, height)
    np.empty((3, height, width, 4), np.uint8)  # no page of it is touched


def add_pnm_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    kind, facts.bits = _pnm_kind_and_bits(file)
    if image.mode == "I" and kind in (b"P2", b"P5"):  # Pillow has scaled it to 16 bits
        colours = np.asarray(image).clip(0, 0xFFFF).astype(np.uint16)[..., None]
        facts.samples = Samples("L", colours, None, 16, facts.bits or 16)


def refuse_pnm_sequence(image: Any, file: IO[bytes]) -> None:
    """Netpbm's tools and scanners write several pictures one after another."""
    kind, bits = _pnm_kind_and_bits(file)
    row = -(-image.width // 8) if kind == b"P4" else image.width * len(image.getbands())
    file.seek(image.tile[0].offset + row * image.height * -(-(bits or 8) // 8))
    if kind in (b"P4", b"P5", b"P6") and re.match(rb"\s*P[1-7]\s", file.read(16)):
        raise TDNetError(
            "this PNM file has several pictures, and a .tdn file holds one; split it with pnmsplit."
        )


def _pnm_kind_and_bits(file: IO[bytes]) -> tuple[bytes, int | None]:
    file.seek(0)
    kind, *numbers = re.sub(rb"#[^\r\n]*", b"", file.read(1 << 16)).split(maxsplit=4)
    return kind, int(numbers[2]).bit_length() if kind in (b"P2", b"P3", b"P5", b"P6") else None
