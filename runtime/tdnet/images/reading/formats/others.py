"""This module has what GIF, PNM, WebP and .tdn files need besides Pillow's readers."""

import re
import struct
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image

from tdnet.bitstream.container import unpack
from tdnet.bitstream.depth import stated_depth
from tdnet.errors import TDNetError
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.samples import Samples, samples_of
from tdnet.limits import DEFAULT_LIMITS, Limits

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


def add_tdn_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    """Pillow has a deep picture only as it is shown."""
    file.seek(0)
    depth = stated_depth(unpack(file.read(), DEFAULT_LIMITS, partial=True))
    facts.bits = depth.bits if depth else 8


def add_pnm_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    facts.bits = pnm_header(file)[1].bit_length() or None


def refuse_pnm_sequence(image: Any, file: IO[bytes]) -> None:
    """Netpbm's tools and scanners write several pictures one after another."""
    kind, top, _ = pnm_header(file)
    row = -(-image.width // 8) if kind == b"P4" else image.width * len(image.getbands())
    file.seek(image.tile[0].offset + row * image.height * (1 + (top > 255)))
    if kind in (b"P4", b"P5", b"P6") and re.match(rb"\s*P[1-7]\s", file.read(16)):
        raise TDNetError(
            "this PNM file has several pictures, and a .tdn file holds one; split it with pnmsplit."
        )


def pnm_header(file: IO[bytes]) -> tuple[bytes, int, int]:
    """It has a kind, the value of white and a size. The last two are 0 for bits and for floats."""
    file.seek(0)
    head = file.read(1 << 16)
    found = re.match(rb"P[2356](?:(?:\s|#[^\r\n]*+)++(\d++)){3}\s", head)
    return (head[:2], int(found[1]), found.end()) if found else (head[:2], 0, 0)
