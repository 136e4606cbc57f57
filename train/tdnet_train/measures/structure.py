"""SSIMULACRA 2, MS-SSIM, blotches, lost texture and ragged edges as errors with gradients.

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

_LUMA = 1  # of X, Y and B
_LEAST_SIDE = 8
_BLOTCH_SCALE = 2  # means of 4 x 4 pixels
_FLAT = (0.5 / 255) ** 2  # a variance below this is no texture
_FAINT_EDGE = (1 / 255) ** 2  # a squared slope, a pixel
_TINY = 1e-16  # under a fourth root, whose slope at zero is infinite


class PerceivedErrors(NamedTuple):
    """Each is (B,)."""

    ssimulacra: Tensor  # its weighted sum, before the final curve
    ms_ssim: Tensor  # about 1 - MS-SSIM
    # The squared error in brightness over a few pixels, in which the worst places count most. Both
    # kinds of SSIM forgive it near strong edges and in texture, where the eye does not.
    blotches: Tensor
    # The part of the finest scale's squared error that fades the picture's own texture. Eyes mind
    # it more than noise of the same size, and texture that is made up does nothing to lower it.
    fading: Tensor
    # The squared slope of the error in brightness along the picture's straight edges.
    raggedness: Tensor


def perceived_errors(decoded: Tensor, pictures: Tensor) -> PerceivedErrors:
    weights = constant(decoded, defined.SSIMULACRA_WEIGHTS).view(3, defined.SSIMULACRA_SCALES, -1)
    opsin, to_xyb = constant(decoded, defined.OPSIN), constant(decoded, defined.XYB)
    decoded, pictures = decoded.contiguous(), pictures.contiguous()
    visible = decoded + (decoded.clamp(0, 1) - decoded).detach()
    rgb, linear = [visible, pictures], [linear_light(visible), linear_light(pictures)]
    ssimulacra = ms_ssim = blotches = fading = raggedness = decoded.new_zeros(len(decoded))
    for scale, exponent in enumerate(defined.MS_SSIM_EXPONENTS):
        if min(rgb[0].shape[2:]) < _LEAST_SIDE:
            break
        # The finest scale costs most, and in it SSIMULACRA 2 weighs only Y: that serves for both.
        planes = slice(_LUMA, _LUMA + 1) if scale == 0 else slice(None)
        ours, theirs = (_xyb(picture, opsin, to_xyb[planes]) for picture in linear)
        norms = _error_norms(ours, theirs)
        ssimulacra = ssimulacra + (norms * weights[planes, scale]).sum((1, 2))
        if scale == 0:
            structure, fading = norms[:, 0, 0], _fading(ours, theirs)
            raggedness = _raggedness(ours, theirs)
        else:
            structure = _structure_error(*rgb)[0].mean((1, 2, 3))
        ms_ssim = ms_ssim + exponent * structure
        if scale == _BLOTCH_SCALE:
            local = _blur((ours - theirs)[:, _LUMA, None].square())
            blotches = (local.square().mean((1, 2, 3)) + _TINY).sqrt()
        rgb, linear = ([_halved(picture) for picture in pair] for pair in (rgb, linear))
    return PerceivedErrors(ssimulacra, ms_ssim, blotches, fading, raggedness)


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
def _structure_error(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """1 - 2 covariance / (variance + variance) at each pixel, and the two local means."""
    our_mean, their_mean = _blur(ours), _blur(theirs)
    spread = _blur(ours.square() + theirs.square()) - our_mean.square() - their_mean.square()
    mismatch = _blur((ours - theirs).square()) - (our_mean - their_mean).square()
    return mismatch / (spread + defined.SSIM_FLOOR), our_mean, their_mean


@fused
def _error_norms(ours: Tensor, theirs: Tensor) -> Tensor:
    """(B, planes, 6), in the order of the weights' columns."""
    structure, our_mean, their_mean = _structure_error(ours, theirs)
    shift = (our_mean - their_mean).square()
    added_edges = (1 + (ours - our_mean).abs()) / (1 + (theirs - their_mean).abs()) - 1
    maps = [F.relu(error) for error in (shift + structure * (1 - shift), added_edges, -added_edges)]
    means = [error.mean((2, 3)) for error in maps]
    fourth = [(error.square().square().mean((2, 3)) + _TINY).sqrt().sqrt() for error in maps]
    return torch.stack(means + fourth, 2)


@fused
def _fading(ours: Tensor, theirs: Tensor) -> Tensor:
    """The error's local projection on the texture, squared. Strong texture masks some of it."""
    texture = theirs - _blur(theirs)
    error = theirs - ours
    variance = _blur(texture.square())
    lost = _blur(texture * (error - _blur(error))).square() / (variance + _FLAT)
    return (lost / (1 + variance / defined.SSIM_FLOOR).sqrt()).mean((1, 2, 3))


def _raggedness(ours: Tensor, theirs: Tensor) -> Tensor:
    edges, error = Structure.of_cells(theirs).blurred().blurred(), Structure.of_cells(ours - theirs)
    directed = edges.directed_energy()
    across_edge = (error.difference * edges.difference + error.product * edges.product) / directed
    straightness = (directed / (edges.energy + _FAINT_EDGE)) ** 4
    return (straightness * (error.energy - across_edge) / 2).mean((1, 2, 3))
