"""What becomes of a latent between encoder and decoder: rounding, or the Tucker layer."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker import decomposition, layer, quantizer
from tdnet_kernels.tucker.factors import orthonormalise
from tdnet_train.entropy.rounding import Rounding, round_to_levels


class Sent(NamedTuple):
    """Every array is shaped as the latent, (B, C, H, W)."""

    rounding: Rounding
    kept: Tensor  # 0 where the layer dropped a symbol, and 1 elsewhere
    received: Tensor  # the latent that the decoder gets


def at_full_rank(rounding: Rounding) -> Sent:
    return Sent(rounding, torch.ones_like(rounding.symbols), rounding.symbols + rounding.nudge)


def joined(first: Sent, second: Sent) -> Sent:
    """One batch of two."""
    return Sent(
        Rounding(*map(torch.cat, zip(first.rounding, second.rounding, strict=True))),
        torch.cat([first.kept, second.kept]),
        torch.cat([first.received, second.received]),
    )


@torch.no_grad()
def code_tiles(latent: Tensor, truncation: Truncation | None) -> TileCode:
    """The deployed layer, on a batch (B, C, H, W) and on whatever device holds it."""
    with torch.autocast(latent.device.type, enabled=False):
        tiles = latent.detach().permute(0, 2, 3, 1).contiguous()
        return layer.quantize(layer.decompose(tiles, truncation), truncation)


def through_layer(latent: Tensor, truncation: Truncation) -> Sent:
    """Algorithm 1, with no gradient."""
    return _sent(latent, _code_of(latent, truncation), truncation)


def through_paper_layer(latent: Tensor, truncation: Truncation) -> Sent:
    """Algorithm 1, with a gradient through the core. The factors and the levels count as fixed."""
    code = _code_of(latent, truncation)
    _, kept, received = _sent(latent, code, truncation)
    with torch.autocast(latent.device.type, enabled=False):
        factors = [orthonormalise(factor) for factor in code.factors]
        core = decomposition.project(latent.permute(0, 2, 3, 1), factors)
        levels = quantizer.levels(code.ranges, truncation.levels_at_maxima)
        rounding, nudge = round_to_levels(core, code.symbols, levels)
        received = received + decomposition.expand(nudge, factors).permute(0, 3, 1, 2)
    return Sent(Rounding(*(part.permute(0, 3, 1, 2) for part in rounding)), kept, received)


def _code_of(latent: Tensor, truncation: Truncation) -> TileCode:
    return code_tiles(latent.nan_to_num(0, 0, 0), truncation)  # eigh would raise on a NaN


@torch.no_grad()
def _sent(latent: Tensor, code: TileCode, truncation: Truncation) -> Sent:
    rows, columns, channels = layer.sent_slices(code, truncation)
    kept = rows[:, :, None, None] & columns[:, None, :, None] & channels[:, None, None, :]
    kept = F.pad(kept.float(), (truncation.base_channels, 0), value=1)
    with torch.autocast(latent.device.type, enabled=False):
        restored = layer.reconstruct(layer.dequantize(code, truncation))
    restored = restored + 0 * latent.detach().sum()  # so that a NaN still reaches the loss
    symbols, kept, restored = (
        part.permute(0, 3, 1, 2) for part in (code.symbols.float(), kept, restored)
    )
    return Sent(Rounding.fixed(symbols), kept, restored)
