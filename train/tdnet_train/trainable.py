"""The whole codec as one module: encoder, Tucker layer, decoder and context model."""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_kernels.entropy.coder import COUNTS_SHAPE
from tdnet_kernels.tiles import MEAN_BLOCK, TileCode, Truncation
from tdnet_kernels.tucker import layer
from tdnet_train.entropy.rounding import Rounding, round_latent
from tdnet_train.entropy.tile_bits import TileRate, mean_slopes
from tdnet_train.networks import build_network
from tdnet_train.networks.compact import CompactNetwork
from tdnet_train.settings import ModelSettings


class Output(NamedTuple):
    coarse: Tensor
    final: Tensor
    bpp: Tensor  # (B,): the symbols' ideal code length, without factors or header
    # (B,) zeros, as an MSE. The decoder's gradient is taken at the rounded value; this adds the
    # second-order term that makes it the gradient at the rounding threshold.
    curvature: Tensor


class TrainableCodec(nn.Module):
    def __init__(self, settings: ModelSettings) -> None:
        super().__init__()
        self.settings = settings
        self.network = build_network(settings.arch, settings.layer, settings.width)
        self.rate = TileRate(self.network)
        # What CABAC's contexts saw on training crops; it refines their start states.
        self.decision_counts = nn.Buffer(torch.zeros(COUNTS_SHAPE, dtype=torch.int32))

    @property
    def learns_rate(self) -> bool:
        """The paper's loss has no rate term: there the context model only looks on."""
        return isinstance(self.network, CompactNetwork)

    def truncation(self, number: int) -> Truncation:
        group = self.settings.groups[number - 1]
        aligned = self.settings.layer == "aligned"
        base = self.network.base_channels
        return Truncation(group.ranks, group.chunks, base, aligned, group.boundaries)

    def set_boundaries(self, boundaries: list[tuple[float, ...]]) -> None:
        pairs = zip(self.settings.groups, boundaries, strict=True)
        groups = tuple(replace(group, boundaries=found) for group, found in pairs)
        self.settings = replace(self.settings, groups=groups)

    def forward(
        self,
        pictures: Tensor,
        steps: Tensor,
        truncation: Truncation | None = None,
        unlayered: int = 0,
        train_encoder: bool = True,
    ) -> Output:
        """With a truncation, all crops but the first `unlayered` pass through the Tucker layer."""
        step = steps.view(-1, 1, 1, 1)
        with torch.set_grad_enabled(train_encoder and torch.is_grad_enabled()):
            latent = self.network.encode(pictures, step)
        rounding, kept = round_latent(latent), torch.ones_like(latent)
        if self.learns_rate:
            received = rounding.symbols + rounding.nudge
        else:
            received, rounding = latent, rounding._replace(nudge=torch.zeros_like(latent))
        if truncation is not None:
            tail = latent[unlayered:]
            symbols, mask, restored = through_layer(tail, truncation)
            # The paper passes the gradient straight through. A network with a rate term would
            # then feel distortion alone, so its encoder learns from the unlayered crops.
            passed = restored if self.learns_rate else restored + (tail - tail.detach())
            layered = (symbols, torch.zeros_like(tail), torch.zeros_like(tail), mask, passed)
            *parts, kept, received = (
                torch.cat([whole[:unlayered], part])
                for whole, part in zip((*rounding, kept, received), layered, strict=True)
            )
            rounding = Rounding(*parts)
        coarse, final = self.network.decode(received, step)
        with torch.autocast(pictures.device.type, enabled=False):
            bits = self.rate(rounding, kept, mean_slopes(self.network, rounding.symbols), step)
            curvature = self._curvature(rounding, step) / pictures[0].numel()
        return Output(coarse, final, bits / pictures[0, 0].numel(), curvature)

    def _curvature(self, rounding: Rounding, step: Tensor) -> Tensor:
        if not isinstance(self.network, CompactNetwork):
            return torch.zeros_like(step.flatten())
        planes = self.network.mean_planes
        energies, mean_energies = self.network.symbol_energies(step)
        moves = rounding.direction * rounding.nudge * step**2
        means = F.pixel_unshuffle(moves[:, :planes], MEAN_BLOCK) * mean_energies
        return (moves * energies)[:, planes:].sum((1, 2, 3)) + means.sum((1, 2, 3))


@torch.no_grad()
def code_tiles(latent: Tensor, truncation: Truncation | None) -> TileCode:
    """The deployed layer, on a batch (B, C, H, W) and on whatever device holds it."""
    with torch.autocast(latent.device.type, enabled=False):
        tiles = latent.detach().permute(0, 2, 3, 1).contiguous()
        return layer.quantize(layer.decompose(tiles, truncation), truncation)


@torch.no_grad()
def through_layer(latent: Tensor, truncation: Truncation) -> tuple[Tensor, Tensor, Tensor]:
    """The symbols, 1 where they are sent, and the latent that the decoder gets."""
    code = code_tiles(latent.nan_to_num(0, 0, 0), truncation)  # eigh would raise on a NaN
    rows, columns, channels = (factor.any(dim=1) for factor in code.factors)
    kept = rows[:, :, None, None] & columns[:, None, :, None] & channels[:, None, None, :]
    kept = F.pad(kept.float(), (truncation.base_channels, 0), value=1)
    with torch.autocast(latent.device.type, enabled=False):
        restored = layer.reconstruct(layer.dequantize(code))
    restored = restored + 0 * latent.detach().sum()  # so that a NaN still reaches the loss
    symbols, kept, restored = (
        part.permute(0, 3, 1, 2) for part in (code.symbols.float(), kept, restored)
    )
    return symbols, kept, restored
