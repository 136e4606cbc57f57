"""ColorVideoVDP for its display `standard_hdr_pq`: 1,500 nits, at 75.4 pixels a degree."""

import torch
from torch import Tensor

from tdnet.images.pixels import Pixels
from tdnet_train.constants import constant
from tdnet_train.measures.cvvdp import error_of_opponents

_DARKEST, _BRIGHTEST, _BLACK_AND_REFLECTED = 0.005, 1500, 0.017415  # nits
_TO_OPPONENTS = (  # from Rec. 2020
    (0.294775, 0.679742, 0.076514),
    (0.223413, -0.169937, -0.049714),
    (-0.294111, -0.668909, 0.973611),
)
# These are as for the ordinary display, for bands from 37.7 cycles a degree down. They are fitted
# within 10 % over this one's luminances, but for the first band, which hardly counts.
_ACHROMATIC = (
    (-0.211, -0.85, 4.111, -1.299),
    (-0.127, -0.73, 3.141, 2.095),
    (-0.075, -0.656, 2.547, 3.516),
    (-0.024, -0.582, 1.952, 4.328),
    (0.028, -0.509, 1.357, 4.521),
    (0.075, -0.39, 0.787, 4.174),
    (-0.045, -0.058, 0.595, 3.455),
    (-0.082, -0.015, 0.648, 2.72),
    (-0.065, -0.052, 0.659, 2.084),
)
_RED_GREEN = (
    (0.201, -1.018, 2.137, 1.519),
    *(
        (-0.163, -0.233, 1.88, at_1)
        for at_1 in (2.618, 3.273, 3.818, 4.159, 4.228, 4.104, 3.878, 3.612)
    ),
)
_YELLOW_VIOLET = tuple(
    (-0.148, -0.109, 1.572, at_1)
    for at_1 in (0.017, 1.218, 1.868, 2.42, 2.796, 2.897, 2.763, 2.495, 2.174)
)
_SENSITIVITY = tuple(zip(_ACHROMATIC, _RED_GREEN, _YELLOW_VIOLET, strict=True))


def hdr_cvvdp_error(decoded: Tensor, pictures: Tensor) -> Tensor:
    """It is 10 less the score. Both are (B, 3, H, W), in nits of Rec. 2020's primaries."""
    return error_of_opponents(_opponents(decoded), _opponents(pictures), _SENSITIVITY)


def nits_to_tensor(nits: Pixels) -> Tensor:
    return torch.tensor(nits, dtype=torch.float32).permute(2, 0, 1)[None]


def _opponents(nits: Tensor) -> Tensor:
    emitted = nits.contiguous().clamp(_DARKEST, _BRIGHTEST) + _BLACK_AND_REFLECTED
    return (constant(nits, _TO_OPPONENTS) @ emitted.flatten(2)).view_as(emitted)
