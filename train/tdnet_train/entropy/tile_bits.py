"""The bits that a tile's symbols will take, following the syntax of the real stream."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.entropy.context import ContextNet, logistic_bits
from tdnet_train.entropy.rounding import Rounding
from tdnet_train.networks.base import Network
from tdnet_train.networks.compact import CompactNetwork, rate_input

_STEEPEST = 12  # bits a unit: far in the tail a logistic overstates what the real coder pays


class TileRate(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.planes = planes = network.mean_planes
        self.detail = ContextNet(network.channels - planes, 8 * planes, 96, 64)
        self.means = ContextNet(planes * MEAN_BLOCK**2, 0, 48, 32) if planes else None

    def forward(self, rounding: Rounding, kept: Tensor, slopes: Tensor, step: Tensor) -> Tensor:
        """Bits per tile. Arrays are (B, C, H, W); `kept` is 0 where the layer dropped a symbol."""
        rate, planes = rate_input(step).flatten(), self.planes
        detail = Rounding(*(part[:, planes:].permute(0, 2, 3, 1) for part in rounding))
        side = slopes.permute(0, 2, 3, 1)
        bits = _bits(self.detail, detail, side, rate) * kept[:, planes:].permute(0, 2, 3, 1)
        total = bits.sum((1, 2, 3))
        if self.means is not None:
            symbols, nudge, direction = (_blocks(part[:, :planes]) for part in rounding)
            residuals = symbols - _predicted(symbols, planes).floor()
            means = Rounding(residuals, nudge - _predicted(nudge, planes), direction)
            total = total + _bits(self.means, means, symbols[..., :0], rate).sum((1, 2, 3))
        return total


def _bits(net: ContextNet, rounding: Rounding, side: Tensor, rate: Tensor) -> Tensor:
    """The true cost of the symbols, with the cost of rounding the other way as its slope."""
    symbols, nudge, direction = rounding
    mean, scale = net(symbols, side, rate)
    bits = logistic_bits(symbols, mean, scale)
    other = logistic_bits(symbols + direction, mean.detach(), scale.detach())
    return bits + (other - bits.detach()).clamp(-_STEEPEST, _STEEPEST) * direction * nudge


def _blocks(planes: Tensor) -> Tensor:
    """Packed mean planes to (B, H/4, W/4, 48), the planes of one coefficient side by side."""
    blocks = torch.unflatten(F.pixel_unshuffle(planes, MEAN_BLOCK), 1, (planes.shape[1], -1))
    return blocks.permute(0, 3, 4, 2, 1).flatten(3)


def _predicted(blocks: Tensor, planes: int) -> Tensor:
    """The mean of W and N for each block's first coefficients, and zero for the others."""
    first = blocks[..., :planes]
    west = torch.cat([F.pad(first[:, :-1, :1], (0, 0, 0, 0, 1, 0)), first[:, :, :-1]], 2)
    north = torch.cat([west[:, :1], first[:, :-1]], 1)
    return F.pad((west + north) / 2, (0, blocks.shape[-1] - planes))


@torch.no_grad()
def mean_slopes(network: Network, symbols: Tensor) -> Tensor:
    """The side inputs: each mean's differences to its eight neighbours, in halves of a step."""
    if not isinstance(network, CompactNetwork):
        return symbols[:, :0]
    packed = F.pixel_unshuffle(symbols[:, : network.mean_planes], MEAN_BLOCK)
    means = network.mean_synthesis.planes(packed)
    height, width = means.shape[2:]
    padded = F.pad(means, (1, 1, 1, 1), "replicate")
    around = [divmod(n, 3) for n in range(9) if n != 4]
    slopes = torch.cat([padded[:, :, y : y + height, x : x + width] - means for y, x in around], 1)
    return (2 * slopes).round()
