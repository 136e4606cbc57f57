"""The compact network: a good linear codec, plus small gated networks that learn the difference.

    picture -> 8 x 8 lapped transform -> 189 detail channels --------------> shaped for rounding
                                      -> 3 mean planes -> 4 x 4 lapped transform -> packed in place

The second transform gives smooth areas the reach of 32 x 32 blocks. Layers use only operators
that ONNX Runtime keeps in its blocked layout, and widths that are multiples of 16.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tdnet.bitstream.tiling import STRIDE
from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.networks import lapped
from tdnet_train.networks.base import (
    CELL,
    Network,
    Scaled,
    cells_to_pixels,
    channels_last,
    scaled,
    squash,
    step_feature,
    to_bytes,
    to_interleaved,
    to_planar,
)
from tdnet_train.networks.lapped import CHANNELS, MEAN_CHANNELS, PLANES, FreeFilters
from tdnet_train.networks.shaper import Body, Shaper, conv

STRONG_CHANNELS = 128  # the rest are the finest colour, which is nearly always zero


class _ScaledCells(Scaled):
    def forward(self, weight: Tensor) -> Tensor:
        return self.factor * _by_pixel(weight, 0)


class _Corrector(nn.Module):
    """Linear estimates of what rounding lost, each gated by the local activity."""

    def __init__(self, width: int, summary: int) -> None:
        super().__init__()
        self.estimates = conv(STRONG_CHANNELS, width, 3)
        self.summary, self.gates = conv(width, summary, 3), conv(summary, width, 1)
        self.last = conv(width, CHANNELS, 1, zero=True)
        self.step_bias = nn.Parameter(torch.zeros(summary, 1, 1))
        parametrize.register_parametrization(self.estimates, "weight", Scaled(2 * 2**0.5))
        for name in ("weight", "bias"):
            parametrize.register_parametrization(self.last, name, Scaled(0.5))

    def forward(self, features: Tensor, log_step: Tensor) -> tuple[Tensor, Tensor]:
        dtype = self.step_bias.dtype
        estimates = self.estimates(features.to(dtype))
        summary = F.relu(self.summary(estimates.abs()) + self.step_bias * log_step.to(dtype))
        return self.last(estimates * torch.sigmoid(self.gates(summary))).float(), summary


def _by_pixel(weight: Tensor, axis: int) -> Tensor:
    """Weights are stored colour by colour, and a cell's channels run pixel by pixel."""
    return (
        torch.unflatten(weight, axis, (PLANES, -1))
        .transpose(axis, axis + 1)
        .flatten(axis, axis + 1)
    )


class _CellFilters(nn.Module):
    """Filters on cells that give nothing on a flat colour."""

    def forward(self, weight: Tensor) -> Tensor:
        by_colour = weight.reshape(len(weight), PLANES, -1)
        return _by_pixel(3 * (by_colour - by_colour.mean(2, keepdim=True)).view_as(weight), 1)


class _Reconstructor(nn.Module):
    """Gated shrinkage of saturated filter responses: it removes ringing and keeps edges."""

    def __init__(self, width: int, inner: int, summary: int) -> None:
        super().__init__()
        self.squeeze, self.hint = conv(width, inner, 1), conv(summary, inner, 1, zero=True)
        self.mix, self.gates = conv(inner, inner, 3), conv(inner, width, 3)
        self.last = conv(width, PLANES * CELL**2, 3, zero=True)
        parametrize.register_parametrization(self.last, "weight", _ScaledCells(0.5))
        parametrize.register_parametrization(self.last, "bias", _ScaledCells(1))
        parametrize.register_parametrization(self.squeeze, "weight", Scaled(4))

    def forward(self, responses: Tensor, summary: Tensor) -> Tensor:
        responses = torch.tanh(responses).to(self.mix.weight.dtype)  # bounded first, for FP16
        hint = F.interpolate(self.hint(summary), scale_factor=STRIDE // CELL)
        activity = F.relu(self.squeeze(responses * responses) + hint)
        activity = activity + F.relu(self.mix(activity))
        residual: Tensor = self.last(responses * torch.sigmoid(self.gates(activity)))
        return residual.float()


class CompactNetwork(Network):
    channels = CHANNELS
    base_channels = CHANNELS // 8
    mean_planes = PLANES
    encoder_halo = 4
    decoder_halo = 8
    section_tiles = 4

    def __init__(self, width: float) -> None:
        super().__init__()
        colours, detail = lapped.opponent_colours(), lapped.frequencies_by_energy()
        forward, inverse, _ = lapped.lapped_basis(STRIDE)
        self.analysis = FreeFilters(forward, colours, detail)
        self.synthesis = FreeFilters(inverse, colours, detail)
        forward, inverse, _ = lapped.lapped_basis(MEAN_BLOCK)
        self.mean_analysis = FreeFilters(forward, torch.eye(PLANES), lapped.frequencies(MEAN_BLOCK))
        self.mean_synthesis = FreeFilters(
            inverse, torch.eye(PLANES), lapped.frequencies(MEAN_BLOCK)
        )
        # A block's own mean says nothing of its detail: the small nets never see it.
        self.varying = nn.Buffer(lapped.varying_means(), persistent=False)
        self.channel_steps = nn.ParameterDict({"slope": torch.zeros(CHANNELS, 1, 1)})

        def wide(channels: int) -> int:
            return scaled(channels, width, 16)

        self.shaper = Shaper(CHANNELS, wide(80), 3)
        self.mean_shaper = Shaper(MEAN_CHANNELS, wide(48), 1)
        self.mean_corrector = Body(MEAN_CHANNELS, wide(48), MEAN_CHANNELS, 1)
        self.corrector = _Corrector(wide(96), wide(48))
        self.responses = nn.Conv2d(PLANES * CELL**2, wide(64), 3)
        parametrize.register_parametrization(self.responses, "weight", _CellFilters())
        self.reconstructor = _Reconstructor(wide(64), wide(32), wide(48))

    def encode(self, picture: Tensor, step: Tensor) -> Tensor:
        log_step = step_feature(step)
        coefficients = lapped.analyse(picture - 0.5, self.analysis.filters, STRIDE)
        coefficients = coefficients / (step * self._gains(log_step))
        means = lapped.analyse(coefficients[:, :PLANES], self.mean_analysis.filters, MEAN_BLOCK)
        means = means + self.varying * self.mean_shaper(means, means * self.varying, log_step)
        relative = torch.cat([_relative(coefficients[:, :PLANES]), coefficients[:, PLANES:]], 1)
        shaped = coefficients + self.shaper(coefficients, channels_last(relative), log_step)
        return channels_last(torch.cat([F.pixel_shuffle(means, MEAN_BLOCK), shaped[:, PLANES:]], 1))

    def decode(self, latent: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        coarse, final = (
            to_planar(cells_to_pixels(cells)) * step + 0.5
            for cells in self._cells(to_interleaved(latent), step_feature(step))
        )
        return coarse, final

    def decode_pixels(self, latent: Tensor, step: Tensor) -> Tensor:
        _, cells = self._cells(latent, step_feature(step))
        return to_bytes(cells_to_pixels(cells * (255 * step) + 128))

    def preview_pixels(self, means: Tensor, step: Tensor) -> Tensor:
        """The latent's mean planes, channels last, to uint8 with one pixel a position."""
        log_step = step_feature(step)
        planes = self._mean_planes(to_planar(means), log_step) * self._gains(log_step)[:, :PLANES]
        colours = self.synthesis.filters[:PLANES].sum((2, 3)) / STRIDE**2
        return to_bytes(to_interleaved(planes) @ colours * (255 * step) + 128)

    @torch.no_grad()
    def symbol_energies(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """The squared error, in steps, of a unit change in each channel and mean channel."""
        energies = self.synthesis.filters.square().sum((1, 2, 3)).view(-1, 1, 1)
        energies = energies * self._gains(step_feature(step)) ** 2
        spread = self.mean_synthesis.filters.square().sum((2, 3))  # (mean channels, planes)
        return energies, (energies[:, :PLANES, 0, 0] @ spread.T)[..., None, None]

    def decoder_parts(self) -> list[nn.Module]:
        return [
            self.channel_steps,
            self.mean_corrector,
            self.mean_synthesis,
            self.corrector,
            self.synthesis,
            self.responses,
            self.reconstructor,
        ]

    def shared_parts(self) -> list[nn.Module]:
        return [self.channel_steps]

    def mean_filters(self) -> Tensor:
        return self.mean_synthesis.filters

    def reducible_parts(self) -> list[nn.Module]:
        # The transforms and the responses carry whole pictures in steps: too much for 11 bits.
        return [self.shaper, self.corrector, self.reconstructor]

    def _gains(self, log_step: Tensor) -> Tensor:
        gains: Tensor = torch.exp(self.channel_steps["slope"] * log_step)
        return gains

    def _mean_planes(self, packed: Tensor, log_step: Tensor) -> Tensor:
        means = F.pixel_unshuffle(packed, MEAN_BLOCK)
        correction = self.mean_corrector(squash(means * self.varying), log_step)
        return lapped.synthesise_means(means + 0.5 * self.varying * correction, self.mean_filters())

    def _cells(self, latent: Tensor, log_step: Tensor) -> tuple[Tensor, Tensor]:
        """The coarse and final pictures as cells, in steps from mid-grey. Channels are last."""
        sizes = [PLANES, STRONG_CHANNELS - PLANES, CHANNELS - STRONG_CHANNELS]
        packed, strong, weak = torch.split(latent, sizes, 3)
        planes = self._mean_planes(to_planar(packed), log_step)
        coefficients = torch.cat([to_interleaved(planes), strong, weak], 3)
        relative = torch.cat([to_interleaved(_relative(planes)), strong], 3)
        # The corrector's first weights hold the rest of squash(): each pass over memory counts.
        features = relative / torch.sqrt(2 + relative.abs())
        correction, summary = self.corrector(to_planar(features), log_step)
        coefficients = (coefficients + to_interleaved(correction)) * to_interleaved(
            self._gains(log_step)
        )
        bordered = lapped.synthesise(
            coefficients, self.synthesis.filters, self.synthesis.signs, STRIDE, CELL
        )
        with torch.autocast(latent.device.type, enabled=False):
            responses = self.responses(to_planar(bordered))
        coarse = bordered[:, 1:-1, 1:-1]
        return coarse, coarse + to_interleaved(self.reconstructor(responses, summary))


def _relative(means: Tensor) -> Tensor:
    return means - F.avg_pool2d(means, 3, 1, 1, count_include_pad=False)
