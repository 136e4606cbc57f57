"""ColorVideoVDP for still sRGB pictures (Mantiuk and others, 2024, arXiv 2401.11485).

The figures are those of its release 0.5.7, for the display `standard_fhd`: 200 nits in an office,
at 37.8 pixels a degree. Both pictures become bands of contrast in three opponent channels. Their
difference counts by the eye's sensitivity, and less where both have contrast that masks it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tdnet_train.constants import constant
from tdnet_train.fusion import fused
from tdnet_train.measures.structure import linear_light

_WHITE, _BLACK, _REFLECTED = 200, 0.2, 250 * 0.005 / math.pi  # nits
_TO_OPPONENTS = (  # from linear sRGB to luminance, red-green and yellow-violet
    (0.233201, 0.728831, 0.088996),
    (0.127621, -0.087068, -0.036777),
    (-0.214823, -0.626254, 0.851403),
)
# The log of the sensitivity, as a cubic in a quarter of the log of the luminance, highest power
# first. These are fitted to castleCSF within 2 %, for each channel of the bands at 18.9, 6.1, 3.1,
# 1.5, 0.76, 0.38 and 0.19 cycles a degree, and of what is left below the last band.
_SENSITIVITY = (
    ((-0.309, -0.684, 3.616, 0.893), (-0.299, -0.097, 1.915, 2.149), (-0.27, 0.092, 1.52, 0.757)),
    ((-0.154, -0.633, 2.627, 3.498), (-0.299, -0.097, 1.915, 3.252), (-0.27, 0.092, 1.52, 1.854)),
    ((-0.06, -0.602, 2.021, 4.319), (-0.299, -0.097, 1.915, 3.798), (-0.27, 0.092, 1.52, 2.407)),
    ((0.035, -0.571, 1.415, 4.52), (-0.299, -0.097, 1.915, 4.14), (-0.27, 0.092, 1.52, 2.784)),
    ((0.155, -0.477, 0.777, 4.188), (-0.299, -0.097, 1.915, 4.211), (-0.27, 0.092, 1.52, 2.887)),
    ((-0.183, 0.182, 0.538, 3.433), (-0.299, -0.097, 1.915, 4.088), (-0.27, 0.092, 1.52, 2.754)),
    ((-0.114, 0.025, 0.642, 2.725), (-0.299, -0.097, 1.915, 3.862), (-0.27, 0.092, 1.52, 2.486)),
    ((-0.114, 0.025, 0.642, 2.079), (-0.299, -0.097, 1.915, 3.595), (-0.27, 0.092, 1.52, 2.164)),
)
_PYRAMID_TAPS = (0.05, 0.25, 0.4, 0.25, 0.05)
_CHANNEL_GAINS = (1, 1.45, 1)
_REMAINDER_WEIGHTS = (0.003633, 1.662772, 4.118745)
_MASK_SIGMA, _MASK_RADIUS, _MASK_GAIN = 3, 6, 0.160141
_MASK_POWERS = (1.302623, 2.888591, 3.680771)
_MASKED_BY = (  # a row for each channel that is masked
    (0.87691, 5.91984, 14.04356),
    (0.01604, 1.26933, 0.49821),
    (0.05012, 0.15181, 0.69769),
)
_DIFFERENCE_POWER, _LARGEST_DIFFERENCE = 2.264355, 366.6447
_STILL_PICTURE = 0.577918
_JOD_SCALE, _JOD_POWER, _JOD_LINEAR_BELOW = 0.043957, 0.930204, 0.1
_EPSILON = 1e-5  # under each power, whose slope at zero may be infinite
BEST_SCORE = 10


def cvvdp_error(decoded: Tensor, pictures: Tensor) -> Tensor:
    """10 less the score, in just objectionable differences. (B, 3, H, W) in [0, 1] give (B,)."""
    return error_of_opponents(_opponents(decoded), _opponents(pictures), _SENSITIVITY)


def error_of_opponents(ours: Tensor, theirs: Tensor, cubics: tuple[object, ...]) -> Tensor:
    """The channels are in nits, and `cubics` give the display's sensitivity in each band."""
    sensitivity = constant(ours, cubics)[..., None, None]
    bands = min(min(ours.shape[2:]).bit_length() - 2, len(cubics) - 1)
    errors = []
    for band in range(bands):
        coarser = [_reduced(ours), _reduced(theirs)]
        around = [_resampled(planes, _expanding, *ours.shape[2:]) for planes in coarser]
        gains = constant(ours, _CHANNEL_GAINS)[:, None, None] * (2 if band else 1)
        difference, shared = _contrasts(
            ours, theirs, around[0], around[1], sensitivity[band], gains
        )
        if min(shared.shape[2:]) > _MASK_RADIUS:
            shared = _resampled(shared, _blurring, *shared.shape[2:])
        powers, weights = constant(ours, _MASK_POWERS), constant(ours, _MASKED_BY)
        errors.append(_masked_error(difference, shared, powers[:, None, None], weights))
        ours, theirs = coarser
    our_light, their_light = (planes[:, :1].mean((2, 3), keepdim=True) for planes in (ours, theirs))
    shift = (ours / our_light - theirs / their_light) * _sensitivity(their_light, sensitivity[-1])
    errors.append(_spatial_norm(shift) * constant(ours, _REMAINDER_WEIGHTS))
    by_channel = _power(torch.stack(errors).pow(4).sum(0), 1 / 4)
    total = _STILL_PICTURE * _power(by_channel.pow(4).sum(1), 1 / 4)
    return _JOD_SCALE * total * total.clamp(min=_JOD_LINEAR_BELOW) ** (_JOD_POWER - 1)


def _opponents(picture: Tensor) -> Tensor:
    emitted = (_WHITE - _BLACK) * linear_light(picture.contiguous()) + (_BLACK + _REFLECTED)
    return (constant(picture, _TO_OPPONENTS) @ emitted.flatten(2)).view_as(emitted)


def _power(values: Tensor, power: Tensor | float) -> Tensor:
    """exp and log are several times quicker than pow."""
    return torch.exp(power * torch.log(values + _EPSILON)) - _EPSILON**power


def _spatial_norm(errors: Tensor) -> Tensor:
    return _power(errors.square().mean((2, 3)), 1 / 2)


def _sensitivity(luminance: Tensor, cubics: Tensor) -> Tensor:
    level = luminance.log() / 4
    cube, square, slope, offset = cubics.unbind(1)
    return torch.exp(((cube * level + square) * level + slope) * level + offset)


@fused
def _contrasts(
    ours: Tensor,
    theirs: Tensor,
    around_ours: Tensor,
    around_theirs: Tensor,
    cubics: Tensor,
    gains: Tensor,
) -> tuple[Tensor, Tensor]:
    """The difference of the two contrasts and the lesser of them, in thresholds."""
    visibility = gains * _sensitivity(around_theirs[:, :1], cubics)
    ours = (ours - around_ours) / around_ours[:, :1] * visibility
    theirs = (theirs - around_theirs) / around_theirs[:, :1] * visibility
    return (ours - theirs).abs(), torch.minimum(ours.abs(), theirs.abs())


@fused
def _masked_error(difference: Tensor, shared: Tensor, powers: Tensor, weights: Tensor) -> Tensor:
    masks = _power(_MASK_GAIN * shared, powers)
    mask = (weights @ masks.flatten(2)).view_as(masks)
    error = _power(difference, _DIFFERENCE_POWER) / (1 + mask)
    return _spatial_norm(_LARGEST_DIFFERENCE * error / (_LARGEST_DIFFERENCE + error))


def _resampled(planes: Tensor, matrix: Callable[[int], Tensor], height: int, width: int) -> Tensor:
    """A separable filter as two matrix products, which are quicker than convolutions."""
    return constant(planes, matrix, height) @ (planes @ constant(planes, matrix, width).T)


def _matrix(sources: Tensor, taps: Tensor, size: int) -> Tensor:
    """Each row adds up the taps at its `sources`, (rows, taps)."""
    return torch.zeros(len(sources), size).scatter_add(1, sources, taps.expand(sources.shape))


def _reduced(planes: Tensor) -> Tensor:
    """The authors' program ends both sides as suits the height, and its scores show it."""
    height, width = planes.shape[2:]
    down, across = (constant(planes, _reducing, side, height % 2) for side in (height, width))
    return down @ (planes @ across.T)


def _reducing(size: int, odd: int) -> Tensor:
    """Halves a side, which is mirrored about its ends if `odd` is true to it."""
    places = torch.arange(0, size, 2)[:, None] + torch.arange(-2, 3)
    taps = torch.tensor(_PYRAMID_TAPS)
    matrix = _matrix(torch.maximum(places, -1 - places), taps, size + 2)[:, :size]
    matrix[-1, -1 - odd :] += taps[: 1 + odd]
    return matrix.contiguous()


def _expanding(size: int) -> Tensor:
    """Doubles a side to `size`, with its ends repeated."""
    places, halved = torch.arange(size)[:, None] + torch.arange(-2, 3), (size + 1) // 2
    taps = 2 * torch.tensor(_PYRAMID_TAPS) * (places % 2 == 0)
    return _matrix((places // 2).clamp(0, halved - 1), taps, halved)


def _blurring(size: int) -> Tensor:
    """A Gaussian on a side that is mirrored about its outermost pixels."""
    offsets = torch.arange(-_MASK_RADIUS, _MASK_RADIUS + 1)
    places = (torch.arange(size)[:, None] + offsets).abs()
    taps = torch.softmax(-0.5 * (offsets / _MASK_SIGMA) ** 2, 0)
    return _matrix(torch.minimum(places, 2 * (size - 1) - places), taps, size)
