"""Helpers that several test modules share."""

import os
import subprocess
import sys
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw, ImageFont

from tdnet.bitstream.container import unpack
from tdnet.bitstream.fields import varints
from tdnet.bitstream.header import MAGIC, header_bytes
from tdnet.limits import Limits
from tdnet.metrics.psnr import psnr
from tdnet.model.catalogue import SHIPPED_FOLDER, Catalogue
from tdnet.model.folder import Model

SHIPPED_MODELS, DEFAULT_MODEL = Path(SHIPPED_FOLDER), Path(Catalogue().default.folder)
ROOT = Path(__file__).parents[1]
CHECKPOINT = ROOT / "train" / "checkpoints" / "best.pt"
COMPACT_CHECKPOINT = CHECKPOINT.with_name("compact.pt")
COMPACT_MODEL = SHIPPED_MODELS / "compact"  # for tests of that model, whichever is the default
_SHIPPED = Model(DEFAULT_MODEL).manifest
CHANNELS, BASE = _SHIPPED.channels, _SHIPPED.base_channels


@cache
def _astronaut():
    return skimage.data.astronaut()


def photo(height=64, width=96):
    """A photograph of any size, mirrored where it has to be larger than the original."""
    source = _astronaut()[60:, 150:]
    missing = [(0, max(height - source.shape[0], 0)), (0, max(width - source.shape[1], 0)), (0, 0)]
    return np.pad(source, missing, "symmetric")[:height, :width].copy()


def drawing(height=120, width=200, dark=False):
    """Smooth letters under a coloured bar, like a screenshot."""
    paper, ink = ((24, 26, 31), (210, 215, 220)) if dark else ("white", (30, 30, 40))
    image = Image.new("RGB", (width, height), paper)
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(13)
    pen.rectangle((0, 0, width, 9), (40, 90, 200))
    for line, top in enumerate(range(12, height, 17)):
        pen.text((3, top), f"{line * 7919} quick foxes jump over {line} lazy dogs. " * 9, ink, font)
    return np.array(image)


def on_a_gradient(height=120, width=200):
    """White letters over a dithered gradient, as a browser draws them."""
    rows, columns = np.indices((height, width))
    gradient = np.dstack([40 + columns / 4, 30 + rows / 5, 140 - (rows + columns) / 8])
    gradient = np.floor(gradient + np.random.default_rng(0).random((height, width, 1)))
    cover = (255 - drawing(height, width)[..., :1]) / 225
    cover[:10] = 0
    return np.rint(gradient + cover * (255 - gradient)).astype(np.uint8)


PHOTO_IN_PAGE = np.s_[43:171, 101:261]  # off the grid of blocks


def page(dark=False):
    """A drawing of 200 x 290 pixels with a photograph in it, and a margin round that."""
    pixels = drawing(200, 290, dark)
    pixels[31:183, 89:273] = pixels[-1, 0]
    pixels[PHOTO_IN_PAGE] = photo(128, 160)
    return pixels


def sparse_tile(random, height, width, channels, size=3.0):
    """Like a latent: strong first channels, and a few busy rows and columns."""
    rows, columns = random.random((height, 1, 1)) ** 2, random.random((width, 1)) ** 0.5
    scales = size * rows * columns * 0.96 ** np.arange(channels)
    return (random.laplace(size=scales.shape) * scales).astype(np.float32)


def levels_apart(first, second):
    return int(np.abs(np.asarray(first, np.int16) - np.asarray(second, np.int16)).max())


def size_and_psnr(codec, picture, **target):
    data = codec.encode(picture, **target)
    return len(data), psnr(picture, np.asarray(codec.decode(data)))


def command_line(name, *arguments):
    return [str(Path(sys.executable).with_name(name)), *map(str, arguments)]


def run_process(name, *arguments, **options):
    """An installed command, in a process of its own."""
    return subprocess.run(
        command_line(name, *arguments), capture_output=True, timeout=600, **options
    )


def run_python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=ROOT, **options)


def outside_data(name):
    """A data set that is not in the repository: under $TDNET_TEST_DATA, or beside the checkout."""
    folder = Path(os.environ.get("TDNET_TEST_DATA", ROOT.parent / "shared" / "data"), name)
    if not folder.exists():
        pytest.skip(f"needs the {name} data set; set TDNET_TEST_DATA to the folder that has it")
    return folder


def skip_outside_ci(missing):
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)


def in_version_1(data):
    """Release 1 laid a file's parts and tiles out like this. No writer of ours does now."""
    file = unpack(data, Limits())
    header = bytearray(header_bytes(file.header))
    header[len(MAGIC)] = 1
    parts = [varints(kind, p.size, len(p.data)) + p.data for kind, p in sorted(file.parts.items())]
    body = b"".join([header, *parts, varints(0, *map(len, file.tiles)), *file.tiles])
    return body + zlib.crc32(body).to_bytes(4, "little")
