"""A part of the file states any Pillow mode other than L, LA, RGB and RGBA."""

from typing import NamedTuple

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.fields import Packed, damaged

# In the order of their codes, each with the mode that its planes are stored as.
_STORED_AS = {
    "1": "L",
    "P": "L",
    "PA": "LA",
    "La": "LA",
    "YCbCr": "RGB",
    "HSV": "RGB",
    "LAB": "RGB",
    "CMYK": "RGBA",
    "RGBa": "RGBA",
    "RGBX": "RGBA",
}
_MOST_ENTRIES = 256


class OwnMode(NamedTuple):
    name: str
    palette: bytes = b""  # red, green and blue of each entry
    opacities: bytes = b""  # of each entry

    @property
    def stored_as(self) -> str:
        return _STORED_AS[self.name]

    @property
    def is_indexed(self) -> bool:
        return self.name in ("P", "PA")

    @property
    def palette_mode(self) -> str:
        """Its indices stand for colours of this mode."""
        return "RGBA" if self.name == "PA" or min(self.opacities, default=255) < 255 else "RGB"

    def transparency_info(self) -> dict[str, int | bytes]:
        """Pillow gives a PNG the one clear entry's index, or else each entry's opacity."""
        table = self.opacities.rstrip(b"\xff")
        if not table or self.name != "P":
            return {}
        return {"transparency": len(table) - 1 if table.lstrip(b"\xff") == b"\0" else table}


def pack_mode(mode: OwnMode) -> Packed:
    """Most entries of a screenshot's palette are nearly grey, so differences deflate better."""
    import numpy as np

    red, green, blue = np.frombuffer(mode.palette, np.uint8).reshape(-1, 3).T
    planes = np.stack([green, red - green, blue - green]).tobytes()
    return Packed.of(bytes([list(_STORED_AS).index(mode.name)]) + planes + mode.opacities)


def own_mode(container: Container) -> OwnMode | None:
    part = container.parts.get(Part.MODE)
    if part is None:
        return None
    import numpy as np  # `info` and `Image.open` mostly do without it

    if part.size % 4 != 1 or part.size // 4 > _MOST_ENTRIES:
        raise damaged("its palette has the wrong size")
    content = part.unpack()
    if content[0] >= len(_STORED_AS):
        raise damaged("its mode is unknown")
    green, red, blue, opacities = np.frombuffer(content[1:], np.uint8).reshape(4, part.size // 4)
    palette = np.stack([red + green, green, blue + green], axis=1).tobytes()
    mode = OwnMode(list(_STORED_AS)[content[0]], palette, opacities.tobytes())
    is_allowed = mode.is_indexed or (container.header.lossless and not palette)
    if not is_allowed or mode.stored_as != stored_mode(container):
        raise damaged("its mode does not match its layers")
    return mode


def stored_mode(container: Container) -> str:
    colours = "L" if container.header.grey else "RGB"
    return f"{colours}A" if container.has_alpha else colours


def image_mode(container: Container) -> str:
    """Only a lossless file decodes to any mode but L, LA, RGB and RGBA."""
    mode = own_mode(container)
    if mode is None:
        return stored_mode(container)
    return mode.name if container.header.lossless else mode.palette_mode
