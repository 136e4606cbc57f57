"""The paper's two measures of distortion, for each crop of a batch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tdnet.metrics.perception import MS_SSIM_EXPONENTS
from tdnet_train.constants import constant

MS_SSIM_LEAST_CROP = 161  # five scales, and an 11-pixel window in the smallest
MSE_PER_MS_SSIM = 0.028  # on photographs near 0.4 bpp, MSE is about this times 1 - MS-SSIM
_WINDOW, _SIGMA = 11, 1.5
_MEAN_FLOOR, _VARIANCE_FLOOR = 0.01**2, 0.03**2


def distortion(decoded: Tensor, pictures: Tensor, kind: str) -> Tensor:
    """The MSE of Eq. (4), or the 1 - MS-SSIM of Eq. (3)."""
    if kind == "mse":
        return (decoded - pictures).square().mean((1, 2, 3))
    return 1 - _ms_ssim(decoded, pictures)


def _ms_ssim(ours: Tensor, theirs: Tensor) -> Tensor:
    """It is pytorch-msssim's, which copies its constants to the device at every call."""
    product = ours.new_ones(ours.shape[:2])
    for scale, exponent in enumerate(MS_SSIM_EXPONENTS, start=1):
        our_mean, their_mean = _blur(ours), _blur(theirs)
        shift, level = (our_mean - their_mean).square(), our_mean.square() + their_mean.square()
        spread = _blur(ours.square() + theirs.square()) - level
        likeness = 1 - (_blur((ours - theirs).square()) - shift) / (spread + _VARIANCE_FLOOR)
        if scale == len(MS_SSIM_EXPONENTS):
            likeness = likeness * (1 - shift / (level + _MEAN_FLOOR))
        product = product * F.relu(likeness.mean((2, 3))) ** exponent
        odd = [side % 2 for side in ours.shape[2:]]
        ours, theirs = (F.avg_pool2d(planes, 2, padding=odd) for planes in (ours, theirs))
    return product.mean(1)


def _blur(planes: Tensor) -> Tensor:
    down, across = (constant(planes, _windows, side) for side in planes.shape[2:])
    return down @ (planes @ across.T)


def _windows(size: int) -> Tensor:
    """A row for each place at which the whole window fits."""
    distance = torch.arange(size) - torch.arange(_WINDOW // 2, size - _WINDOW // 2)[:, None]
    taps = torch.exp(-0.5 * (distance / _SIGMA) ** 2) * (distance.abs() <= _WINDOW // 2)
    return taps / taps.sum(1, keepdim=True)
