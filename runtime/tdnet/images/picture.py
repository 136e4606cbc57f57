"""A Picture is what the encoder takes, whatever its source was."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tdnet.bitstream.container import Part
from tdnet.bitstream.depth import Depth
from tdnet.bitstream.modes import OwnMode
from tdnet.images.pixels import Pixels
from tdnet.images.planes import HostPlanes, Planes


@dataclass(frozen=True)
class Picture:
    pixels: Pixels  # upright; (height, width, 3), or (height, width, 1) for grey
    alpha: Pixels | None = None
    metadata: dict[Part, bytes] = field(default_factory=dict)
    altered: str | None = None  # what it had that these values do not keep, such as "HDR colours"
    mode: OwnMode | None = None  # for lossless: `pixels` and `alpha` are just its planes
    indexed: "Picture | None" = None  # the same in its own mode, if that has a palette
    gain_map: "Picture | None" = None  # upright too, with its parameters as its metadata
    on_gpu: Planes | None = None  # `pixels` again, if they came from there
    depth: Depth | None = None  # of a deep picture, whose `pixels` and `alpha` have their own type

    @classmethod
    def of_planes(cls, planes: Pixels, mode: OwnMode | None = None) -> "Picture":
        """The planes are shaped (height, width, 1 to 4)."""
        if planes.shape[2] in (1, 3):
            return cls(planes, mode=mode)
        return cls(planes[..., :-1], planes[..., -1], mode=mode)

    def rgb(self) -> Pixels:
        return np.broadcast_to(self.pixels, (*self.pixels.shape[:2], 3))

    def planes(self, gpus: Sequence[int]) -> Planes:
        """They are on one of these GPUs if the picture already is, and else on the host."""
        if self.on_gpu is not None and self.on_gpu.gpu in gpus:
            return self.on_gpu
        return HostPlanes(self.pixels)
