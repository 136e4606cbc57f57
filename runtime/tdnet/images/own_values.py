"""The values of an image in a mode that only a lossless file keeps, such as CMYK or P."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from tdnet.bitstream.modes import OwnMode
from tdnet.images.pixels import Pixels

# Pillow's a and b are signed. With an offset they do not wrap at grey, so WebP can predict them.
LAB_OFFSETS = np.array([0, 128, 128], np.uint8)
_WEBP_CHANNELS = {"L": [1], "LA": [1, 3], "RGB": [0, 1, 2], "RGBA": [0, 1, 2, 3]}


class OwnValues(NamedTuple):
    mode: OwnMode
    planes: Pixels  # (height, width, 1 to 4), as they are stored


def values_of(image: Image.Image) -> OwnValues:
    planes = np.atleast_3d(np.asarray(image))
    if image.mode not in ("P", "PA"):
        return OwnValues(OwnMode(image.mode), planes)
    entries = np.array(image.getpalette("RGBA") or [], np.uint8).reshape(-1, 4)
    key = image.info.get("transparency")
    if isinstance(key, int):
        key = b"\xff" * key + b"\0"
    if isinstance(key, bytes) and image.mode == "P":
        opacities = np.frombuffer(key[:256], np.uint8)
        black = np.array([0, 0, 0, 255], np.uint8)  # is what lies past a palette's end
        missing = max(len(opacities) - len(entries), 0)
        entries = np.vstack([entries, np.tile(black, (missing, 1))])
        entries[: len(opacities), 3] = opacities
    return OwnValues(OwnMode(image.mode, entries[:, :3].tobytes(), entries[:, 3].tobytes()), planes)


def restored(piece: Image.Image, mode: OwnMode) -> Image.Image:
    """A decoded WebP piece in the mode whose planes it holds."""
    planes = np.asarray(piece.convert("RGBA"))[..., _WEBP_CHANNELS[mode.stored_as]]
    if mode.name == "LAB":
        planes ^= LAB_OFFSETS
    layout = "1;8" if mode.name == "1" else mode.name
    image = Image.frombytes(mode.name, piece.size, planes.tobytes(), "raw", layout)
    give_palette(image, mode)
    return image


def give_palette(image: Image.Image, mode: OwnMode) -> None:
    if image.mode in ("P", "PA"):
        image.putpalette(mode.palette)
        image.info.update(mode.transparency_info().items())
