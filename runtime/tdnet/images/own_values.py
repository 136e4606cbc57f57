"""Only a lossless file keeps an image's values in a mode such as CMYK or P."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from tdnet.bitstream.modes import OwnMode
from tdnet.images.pixels import Pixels

# Pillow's a and b are signed. With an offset they do not wrap at grey, so WebP can predict them.
LAB_OFFSETS = np.array([0, 128, 128], np.uint8)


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


def restored(planes: Pixels, mode: OwnMode) -> Image.Image:
    """The image is in the mode whose planes these are."""
    values = planes ^ LAB_OFFSETS if mode.name == "LAB" else planes
    layout = "1;8" if mode.name == "1" else mode.name
    image = Image.frombytes(mode.name, planes.shape[1::-1], values.tobytes(), "raw", layout)
    if mode.is_indexed:
        image.putpalette(mode.palette)
        image.info.update(mode.transparency_info().items())
    return image


def shrunk(image: Image.Image, mode: OwnMode, factor: int) -> Image.Image:
    """Bits, indices and hues have no mean, so they become levels first."""
    levels = mode.palette_mode if mode.is_indexed else {"1": "L", "HSV": "RGB"}.get(mode.name)
    return (image.convert(levels) if levels else image).reduce(factor)
