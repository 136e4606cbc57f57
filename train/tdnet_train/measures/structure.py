"""SSIMULACRA 2, ragged edges and added detail as errors with gradients.

A crop is nearly all border, so blurs here take the mean of what lies inside it.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tdnet.metrics import perception as defined
from tdnet_train.constants import constant
from tdnet_train.fusion import fused
from tdnet_train.networks.edge_smoother import Structure
from tdnet_train.networks.lapped import opponent_colours

_LUMA = 1  # of X, Y and B
_LEAST_SIDE = 8
_SCALES = 5  # of the measure's six, since a crop has no room for the last
_FLAT = (0.5 / 255) ** 2  # a variance below this is no texture
_SMOOTH = (2 / 255) ** 2  # a variance beyond which a ripple is soon hidden
_NO_DETAIL = 1e-8  # a variance
_FAINT_EDGE = (1 / 255) ** 2  # a squared slope, a pixel
_MASKING_DETAIL = (6 / 255) ** 2  # a variance that hides half of what is added to it
_SPECKLE_BY_PLANE = (0.5, 1.25, 1.25)  # photographs have grain in brightness, and little in colour
_TINY = 1e-16  # under a fourth root, whose slope at zero is infinite


class PerceivedErrors(NamedTuple):
    """Each is (B,)."""

    ssimulacra: Tensor  # its weighted sum, before the final curve
    # The squared slope of the error in brightness along the picture's straight edges.
    raggedness: Tensor


def perceived_errors(decoded: Tensor, pictures: Tensor) -> PerceivedErrors:
    """Both are (B, 3, H, W), within [0, 1]."""
    weights = constant(decoded, defined.SSIMULACRA_WEIGHTS).view(3, defined.SSIMULACRA_SCALES, -1)
    opsin, to_xyb = constant(decoded, defined.OPSIN), constant(decoded, defined.XYB)
    linear = [linear_light(picture.contiguous()) for picture in (decoded, pictures)]
    ssimulacra = raggedness = decoded.new_zeros(len(decoded))
    for scale in range(_SCALES):
        if min(linear[0].shape[2:]) < _LEAST_SIDE:
            break
        # The finest scale costs most, and in it SSIMULACRA 2 weighs only Y.
        planes = slice(_LUMA, _LUMA + 1) if scale == 0 else slice(None)
        ours, theirs = (_xyb(picture, opsin, to_xyb[planes]) for picture in linear)
        ssimulacra = ssimulacra + (_error_norms(ours, theirs) * weights[planes, scale]).sum((1, 2))
        if scale == 0:
            raggedness = _raggedness(ours, theirs)
        linear = [_halved(picture) for picture in linear]
    return PerceivedErrors(ssimulacra, raggedness)


@fused
def linear_light(picture: Tensor) -> Tensor:
    """sRGB's curve undone. exp and log are several times quicker than pow."""
    curved = torch.exp(2.4 * torch.log((picture + 0.055) / 1.055))
    return torch.where(picture > 0.04045, curved, picture / 12.92)


@fused
def _xyb(linear: Tensor, opsin: Tensor, to_xyb: Tensor) -> Tensor:
    cones = opsin @ linear.flatten(2) + defined.OPSIN_BIAS
    roots = torch.exp(torch.log(cones) / 3) - defined.OPSIN_BIAS ** (1 / 3)
    mixed = to_xyb @ roots
    return torch.unflatten(mixed, 2, linear.shape[2:])  # the offsets change no error


def _blur_matrix(size: int, device: torch.device) -> Tensor:
    places = torch.arange(size, device=device)
    distance = (places[:, None] - places).abs()
    taps = torch.exp(-0.5 * (distance / defined.BLUR_SIGMA) ** 2) * (
        distance <= defined.BLUR_RADIUS
    )
    return taps / taps.sum(1, keepdim=True)


def _blur(planes: Tensor) -> Tensor:
    """As two matrix products, which at a crop's size are quicker than convolutions."""
    height, width = planes.shape[2:]
    return _blur_matrix(height, planes.device) @ (planes @ _blur_matrix(width, planes.device).T)


@fused
def _halved(planes: Tensor) -> Tensor:
    """The mean of each 2 x 2, several times quicker than avg_pool2d with channels first."""
    upper, lower = torch.unflatten(planes, 2, (-1, 2)).unbind(3)
    left, right = torch.unflatten(upper + lower, 3, (-1, 2)).unbind(4)
    return (left + right) / 4


@fused
def _error_norms(ours: Tensor, theirs: Tensor) -> Tensor:
    """(B, planes, 6), in the order of the weights' columns."""
    our_mean, their_mean = _blur(ours), _blur(theirs)
    shift = (our_mean - their_mean).square()
    spread = _blur(ours.square() + theirs.square()) - our_mean.square() - their_mean.square()
    # 1 - 2 covariance / (variance + variance)
    structure = (_blur((ours - theirs).square()) - shift) / (spread + defined.SSIM_FLOOR)
    added_edges = (1 + (ours - our_mean).abs()) / (1 + (theirs - their_mean).abs()) - 1
    maps = [F.relu(error) for error in (shift + structure * (1 - shift), added_edges, -added_edges)]
    means = [error.mean((2, 3)) for error in maps]
    fourth = [(error.square().square().mean((2, 3)) + _TINY).sqrt().sqrt() for error in maps]
    return torch.stack(means + fourth, 2)


class AddedDetail(NamedTuple):
    """VGG's features reward all three kinds, and the eye does not. Each is (B,)."""

    # Fine detail beyond the amount that a place has. A clean sky or wall shows it at once.
    speckle: Tensor
    # The finest detail that is not the place's own, at any strength: hatching and ringing.
    invented: Tensor
    # The same up to a block's width, where the picture is smooth: a grid on a clear sky.
    ripple: Tensor


def added_detail(decoded: Tensor, pictures: Tensor) -> AddedDetail:
    colours = constant(decoded, opponent_colours)
    ours, theirs = ((colours @ rgb.flatten(2)).view(rgb.shape) for rgb in (decoded, pictures))
    speckle = _speckle(ours, theirs) * constant(decoded, _SPECKLE_BY_PLANE)
    return AddedDetail(speckle.mean(1), _invented(ours, theirs), _ripple(ours, theirs))


@fused
def _speckle(ours: Tensor, theirs: Tensor) -> Tensor:
    def energy(planes: Tensor) -> Tensor:
        return _blur((planes - _blur(planes)).square()) + _FLAT

    masking = energy(theirs)
    excess = F.relu(energy(ours).sqrt() - masking.sqrt())
    return (excess.square() / (1 + masking / _MASKING_DETAIL)).mean((2, 3))


@fused
def _invented(ours: Tensor, theirs: Tensor) -> Tensor:
    left, energy = _unexplained(_finest_octave(ours), _finest_octave(theirs))
    return (left / (1 + energy / _MASKING_DETAIL)).mean((1, 2, 3))


@fused
def _ripple(ours: Tensor, theirs: Tensor) -> Tensor:
    left, energy = _unexplained(ours - _blur(_blur(ours)), theirs - _blur(_blur(theirs)))
    return (left / (1 + energy / _SMOOTH).square()).mean((1, 2, 3))


def _unexplained(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
    """The local energy of our detail less the best fitting share of theirs, and that of theirs."""
    energy, shared = _blur(theirs.square()), _blur(ours * theirs)
    kept = (shared / (energy + _NO_DETAIL)).clamp(0, 1).detach()
    return _blur(ours.square()) - 2 * kept * shared + kept.square() * energy, energy


def _finest_octave(planes: Tensor) -> Tensor:
    across = planes[..., :-2] + 2 * planes[..., 1:-1] + planes[..., 2:]
    smooth = across[:, :, :-2] + 2 * across[:, :, 1:-1] + across[:, :, 2:]
    return planes[:, :, 1:-1, 1:-1] - smooth / 16


def _raggedness(ours: Tensor, theirs: Tensor) -> Tensor:
    edges, error = Structure.of_cells(theirs).blurred().blurred(), Structure.of_cells(ours - theirs)
    directed = edges.directed_energy()
    across_edge = (error.difference * edges.difference + error.product * edges.product) / directed
    straightness = (directed / (edges.energy + _FAINT_EDGE)) ** 4
    return (straightness * (error.energy - across_edge) / 2).mean((1, 2, 3))
