"""The whole codec as one module: encoder, Tucker layer, decoder and context model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdnet_kernels.entropy.coder import COUNTS_SHAPE
from tdnet_kernels.tiles import Truncation
from tdnet_train.entropy.bottleneck import Sent
from tdnet_train.entropy.tile_bits import TileBits, mean_slopes
from tdnet_train.networks import build_network
from tdnet_train.settings import ModelSettings


class Output(NamedTuple):
    coarse: Tensor
    final: Tensor
    bpp: Tensor  # (B,): the symbols' ideal code length, without factors or header
    curvature: Tensor  # shaped as the latent; see Rounding


class TrainableCodec(nn.Module):
    def __init__(self, settings: ModelSettings) -> None:
        super().__init__()
        self.settings = settings
        self.network = build_network(
            settings.arch, settings.layer, settings.width, settings.centred
        )
        self.bits = TileBits(self.network)
        # What CABAC's contexts saw on training crops; it refines their start states.
        self.decision_counts = nn.Buffer(torch.zeros(COUNTS_SHAPE, dtype=torch.int32))

    def truncation(self, number: int) -> Truncation:
        group = self.settings.groups[number - 1]
        aligned = self.settings.layer == "aligned"
        base, revision = self.network.base_channels, self.settings.layer_revision
        return Truncation(group.ranks, group.chunks, base, aligned, group.boundaries, revision)

    def set_boundaries(self, boundaries: list[tuple[float, ...]]) -> None:
        pairs = zip(self.settings.groups, boundaries, strict=True)
        groups = tuple(replace(group, boundaries=found) for group, found in pairs)
        self.settings = replace(self.settings, groups=groups)

    def forward(
        self,
        pictures: Tensor,
        steps: Tensor,
        send: Callable[[Tensor], Sent],
        train_encoder: bool = True,
    ) -> Output:
        """The paper's Eq. (2). `send` is all that lies between the encoder and the decoder."""
        step = steps.view(-1, 1, 1, 1)
        with torch.set_grad_enabled(train_encoder and torch.is_grad_enabled()):
            latent = self.network.encode(pictures, step)
        rounding, kept, received = send(latent)
        coarse, final = self.network.decode(received, step)
        with torch.autocast(pictures.device.type, enabled=False):
            bits = self.bits(rounding, kept, mean_slopes(self.network, rounding.symbols), step)
        return Output(coarse, final, bits / pictures[0, 0].numel(), rounding.curvature)
