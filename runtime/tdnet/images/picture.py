"""A picture as the codec takes it."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from tdnet.bitstream.container import Part
from tdnet.bitstream.modes import OwnMode
from tdnet.images.pixels import DistantPixels, Pixels


@dataclass(frozen=True)
class Picture:
    pixels: Pixels  # upright; (height, width, 3), or (height, width, 1) for grey
    alpha: Pixels | None = None
    metadata: dict[Part, bytes] = field(default_factory=dict)
    altered: str | None = None  # what it had that these values do not keep, such as "HDR colours"
    mode: OwnMode | None = None  # for lossless: `pixels` and `alpha` are just its planes
    indexed: "Picture | None" = None  # the same in its own mode, if that has a palette

    @classmethod
    def of_planes(cls, planes: Pixels, mode: OwnMode | None = None) -> "Picture":
        """(height, width, 1 to 4)"""
        if planes.shape[2] in (1, 3):
            return cls(planes, mode=mode)
        return cls(planes[..., :-1], planes[..., -1], mode=mode)

    def rgb(self) -> Pixels:
        if isinstance(self.pixels, DistantPixels):
            return cast(Pixels, self.pixels.as_rgb())
        return np.broadcast_to(self.pixels, (*self.pixels.shape[:2], 3))
