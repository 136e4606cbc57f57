"""FileFacts hold what a look into a picture's file adds to what Pillow says of it."""

from dataclasses import dataclass, field
from typing import Any

from tdnet.bitstream.depth import LightLevels
from tdnet.images.colour.spaces import Cicp
from tdnet.images.metadata.move import UPRIGHT
from tdnet.images.picture import Picture
from tdnet.images.reading.samples import Samples


@dataclass
class FileFacts:
    info: dict[Any, Any]  # a copy of the image's, to be completed
    file_exif: bytes = b""  # which the caller may have taken out of `info` since
    bits: int | None = None  # of a channel in the file
    cicp: Cicp | None = None
    light_levels: LightLevels = field(default_factory=LightLevels)
    turned: int = UPRIGHT  # the orientation that the decoder has applied
    is_turn_final: bool = False  # also if that is upright, whatever the file's tags say
    samples: Samples | None = None  # to be used in place of Pillow's
    crop: tuple[slice, slice] | None = None  # the rows and columns that a viewer shows
    gain_map: Picture | None = None  # turned as `samples` are
    lost_pictures: list[str] = field(default_factory=list)  # such as "HDR gain map"
    lost_metadata: list[str] = field(default_factory=list)

    def add(self, key: str, value: object) -> None:
        """Pillow overlooks this value. A caller who emptied `info` wants none of it."""
        if value and self.info:
            self.info.setdefault(key, value)
