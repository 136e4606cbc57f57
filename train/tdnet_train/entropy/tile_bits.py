"""The bits that a tile's symbols will take, following the syntax of the real stream."""

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.entropy.context import ContextNet, logistic_bits
from tdnet_train.entropy.rounding import Rounding
from tdnet_train.fusion import fused
from tdnet_train.networks.base import (
    ContextShape,
    Network,
    edge_padded,
    step_feature,
    to_interleaved,
)
from tdnet_train.networks.lapped import synthesise_means

_MEANS_CONTEXT = ContextShape(summary=48, state=32)
_LEAN = 1e-4  # towards the other integer
_STEEPEST = 12  # bits a unit: far in the tail a logistic overstates what the real coder pays


class TileBits(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.planes = planes = network.mean_planes
        self.detail = ContextNet(network.channels - planes, 8 * planes, network.context)
        self.means = ContextNet(planes * MEAN_BLOCK**2, 0, _MEANS_CONTEXT) if planes else None

    def forward(self, rounding: Rounding, kept: Tensor, slopes: Tensor, step: Tensor) -> Tensor:
        """Bits per tile. Arrays are (B, C, H, W); `kept` is 0 where the layer dropped a symbol."""
        log_step, planes = step_feature(step).flatten(), self.planes
        parts = (rounding.symbols, rounding.nudge, rounding.direction)
        symbols, nudge, direction = (to_interleaved(part[:, planes:]) for part in parts)
        # A symbol also changes what later ones cost. The lean gives a zero's magnitude a slope.
        context = symbols + nudge + _LEAN * direction
        predicted = self.detail(context, to_interleaved(slopes), log_step)
        bits = _bits(symbols, nudge, direction, *predicted)
        total = (bits * to_interleaved(kept[:, planes:])).sum((1, 2, 3))
        if self.means is not None:
            symbols, nudge, direction = (_blocks(part[:, :planes]) for part in parts)
            symbols = symbols - _predicted(symbols, planes).floor()
            nudge = nudge - _predicted(nudge, planes)
            predicted = self.means(symbols, symbols[..., :0], log_step)
            bits = _bits(symbols, nudge, direction, *predicted)
            total = total + bits.sum((1, 2, 3))
        return total


@fused
def _bits(symbols: Tensor, nudge: Tensor, direction: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """The true cost of the symbols, with the cost of rounding the other way as its slope."""
    bits = logistic_bits(symbols, mean, scale)
    other = logistic_bits(symbols + direction, mean.detach(), scale.detach())
    return bits + (other - bits.detach()).clamp(-_STEEPEST, _STEEPEST) * direction * nudge


def _blocks(planes: Tensor) -> Tensor:
    """Packed mean planes to (B, H/4, W/4, 48), the planes of one coefficient side by side."""
    return rearrange(planes, "b plane (h y) (w x) -> b h w (y x plane)", y=MEAN_BLOCK, x=MEAN_BLOCK)


def _predicted(blocks: Tensor, planes: int) -> Tensor:
    """The mean of W and N for each block's first coefficients, and zero for the others."""
    first = blocks[..., :planes]
    west = torch.cat([F.pad(first[:, :-1, :1], (0, 0, 0, 0, 1, 0)), first[:, :, :-1]], 2)
    north = torch.cat([west[:, :1], first[:, :-1]], 1)
    return F.pad((west + north) / 2, (0, blocks.shape[-1] - planes))


@torch.no_grad()
def mean_slopes(network: Network, symbols: Tensor) -> Tensor:
    """The side inputs: each mean's differences to its eight neighbours, in halves of a step."""
    if not network.mean_planes:
        return symbols[:, :0]
    packed = F.pixel_unshuffle(symbols[:, : network.mean_planes], MEAN_BLOCK)
    means = synthesise_means(packed, network.mean_filters())
    height, width = means.shape[2:]
    padded = edge_padded(means)
    around = [divmod(n, 3) for n in range(9) if n != 4]
    slopes = torch.cat([padded[:, :, y : y + height, x : x + width] - means for y, x in around], 1)
    return (2 * slopes).round()
