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
from tdnet_train.entropy.context import squash
from tdnet_train.networks.base import (
    Network,
    channels_last,
    scaled,
    spread_cells,
    to_bytes,
    to_interleaved,
    to_planar,
)
from tdnet_train.networks.lapped import Analysis, Synthesis, lapped_basis

CHANNELS = 192
STRONG_CHANNELS = 128  # the rest are the finest colour, which is nearly always zero
PLANES = 3
CELL = 4  # the reconstruction net works on cells of 4 x 4 pixels
TRAINED_STEPS = (0.035, 1.0)
_MEAN_CHANNELS = PLANES * MEAN_BLOCK**2
_OPPONENT_COLOURS = ((1.0, 1.0, 1.0), (1.0, 0.0, -1.0), (1.0, -2.0, 1.0))
# Typical of photographs. They fix the order of the channels, on which checkpoints depend.
_COLOUR_ENERGIES = (1, 0.03, 0.015)
_FREQUENCY_ENERGIES = (5.624, 0.3906, 0.125, 0.06685, 0.04371, 0.03413, 0.03463, 0.03155)


def rate_input(step: Tensor) -> Tensor:
    """What the networks are told of the step: its log2 plus 2, within the trained range."""
    return step.clamp(*TRAINED_STEPS).log2() + 2


def _conv(inputs: int, outputs: int, size: int, zero: bool = False) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, size, padding=size // 2)
    assert conv.bias is not None
    nn.init.zeros_(conv.bias)
    if zero:
        nn.init.zeros_(conv.weight)
    return conv


class _Scaled(nn.Module):
    """A constant factor on a layer's weights, which export works into them."""

    def __init__(self, factor: float, makes_cells: bool = False) -> None:
        super().__init__()
        self.factor, self.makes_cells = factor, makes_cells

    def forward(self, weight: Tensor) -> Tensor:
        return self.factor * (_by_pixel(weight, 0) if self.makes_cells else weight)


class _Body(nn.Module):
    """Two ReLU layers that also know the rate."""

    def __init__(self, inputs: int, width: int, outputs: int, size: int) -> None:
        super().__init__()
        self.first, self.second = _conv(inputs, width, 1), _conv(width, width, size)
        self.last = _conv(width, outputs, 1, zero=True)
        self.rate = nn.Parameter(torch.zeros(width, 1, 1))

    def forward(self, features: Tensor, rate: Tensor) -> Tensor:
        dtype = self.rate.dtype
        hidden = F.relu(self.first(features.to(dtype)) + self.rate * rate.to(dtype))
        output: Tensor = self.last(hidden + F.relu(self.second(hidden)))
        return output.float()


class _Shaper(nn.Module):
    """Moves coefficients a little before rounding. It starts as a dead zone."""

    def __init__(self, channels: int, width: int, size: int) -> None:
        super().__init__()
        self.body = _Body(2 * channels, width, 2 * channels, size)

    def forward(self, coefficients: Tensor, features: Tensor, rate: Tensor) -> Tensor:
        gate, shift = self.body(torch.cat([features, features.abs()], 1), rate).chunk(2, 1)
        move: Tensor = (0.5 * gate - 0.12) * torch.tanh(2 * coefficients) + 0.15 * shift
        return move


class _Corrector(nn.Module):
    """Linear estimates of what rounding lost, each gated by the local activity."""

    def __init__(self, width: int, summary: int) -> None:
        super().__init__()
        self.estimates = _conv(STRONG_CHANNELS, width, 3)
        self.summary, self.gates = _conv(width, summary, 3), _conv(summary, width, 1)
        self.last = _conv(width, CHANNELS, 1, zero=True)
        self.rate = nn.Parameter(torch.zeros(summary, 1, 1))
        parametrize.register_parametrization(self.estimates, "weight", _Scaled(2 * 2**0.5))
        for name in ("weight", "bias"):
            parametrize.register_parametrization(self.last, name, _Scaled(0.5))

    def forward(self, features: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        dtype = self.rate.dtype
        estimates = self.estimates(features.to(dtype))
        summary = F.relu(self.summary(estimates.abs()) + self.rate * rate.to(dtype))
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
        self.squeeze, self.hint = _conv(width, inner, 1), _conv(summary, inner, 1, zero=True)
        self.mix, self.gates = _conv(inner, inner, 3), _conv(inner, width, 3)
        self.last = _conv(width, PLANES * CELL**2, 3, zero=True)
        parametrize.register_parametrization(self.last, "weight", _Scaled(0.5, makes_cells=True))
        parametrize.register_parametrization(self.last, "bias", _Scaled(1, makes_cells=True))
        parametrize.register_parametrization(self.squeeze, "weight", _Scaled(4))

    def forward(self, responses: Tensor, summary: Tensor) -> Tensor:
        responses = torch.tanh(responses).to(self.mix.weight.dtype)  # bounded first, for FP16
        hint = F.interpolate(self.hint(summary), scale_factor=STRIDE // CELL)
        activity = F.relu(self.squeeze(responses * responses) + hint)
        activity = activity + F.relu(self.mix(activity))
        residual: Tensor = self.last(responses * torch.sigmoid(self.gates(activity)))
        return residual.float()


def _by_energy() -> list[tuple[int, int, int]]:
    """The (colour, row, column) frequencies, in falling order of energy, means first."""

    def energy(key: tuple[int, int, int]) -> tuple[bool, float]:
        colour, row, column = key
        spatial = _FREQUENCY_ENERGIES[row] * _FREQUENCY_ENERGIES[column]
        spatial /= (1 + row**2 + column**2) ** 0.5
        return row == column == 0, spatial * _COLOUR_ENERGIES[colour]

    return sorted(_frequencies(STRIDE), key=energy, reverse=True)


def _frequencies(block: int) -> list[tuple[int, int, int]]:
    return [
        (p, row, column) for p in range(PLANES) for row in range(block) for column in range(block)
    ]


class CompactNetwork(Network):
    channels = CHANNELS
    base_channels = CHANNELS // 8
    mean_planes = PLANES
    encoder_halo = 4
    decoder_halo = 8
    piece_tiles = 4

    def __init__(self, width: float) -> None:
        super().__init__()
        colours = F.normalize(torch.tensor(_OPPONENT_COLOURS), dim=1)
        forward, inverse, _ = lapped_basis(STRIDE, 0.95)
        self.analysis = Analysis(forward, colours, _by_energy())
        self.synthesis = Synthesis(inverse, colours, _by_energy())
        forward, inverse, _ = lapped_basis(MEAN_BLOCK, 0.9)
        self.mean_analysis = Analysis(forward, torch.eye(PLANES), _frequencies(MEAN_BLOCK))
        self.mean_synthesis = Synthesis(inverse, torch.eye(PLANES), _frequencies(MEAN_BLOCK))
        # A block's own mean is large and says nothing of its detail: the small nets never see it.
        varying = torch.arange(_MEAN_CHANNELS).view(-1, 1, 1) % MEAN_BLOCK**2 > 0
        self.varying = nn.Buffer(varying.float(), persistent=False)
        self.channel_steps = nn.ParameterDict({"slope": torch.zeros(CHANNELS, 1, 1)})

        def wide(channels: int) -> int:
            return scaled(channels, width, 16)

        self.shaper = _Shaper(CHANNELS, wide(80), 3)
        self.mean_shaper = _Shaper(_MEAN_CHANNELS, wide(48), 1)
        self.mean_corrector = _Body(_MEAN_CHANNELS, wide(48), _MEAN_CHANNELS, 1)
        self.corrector = _Corrector(wide(96), wide(48))
        self.responses = nn.Conv2d(PLANES * CELL**2, wide(64), 3)
        parametrize.register_parametrization(self.responses, "weight", _CellFilters())
        self.reconstructor = _Reconstructor(wide(64), wide(32), wide(48))

    def encode(self, picture: Tensor, step: Tensor) -> Tensor:
        rate = rate_input(step)
        coefficients = self.analysis(picture - 0.5) / (step * self._gains(rate))
        means = self.mean_analysis(coefficients[:, :PLANES])
        means = means + self.varying * self.mean_shaper(means, squash(means * self.varying), rate)
        relative = torch.cat([_relative(coefficients[:, :PLANES]), coefficients[:, PLANES:]], 1)
        shaped = coefficients + self.shaper(coefficients, squash(channels_last(relative)), rate)
        return channels_last(torch.cat([F.pixel_shuffle(means, MEAN_BLOCK), shaped[:, PLANES:]], 1))

    def decode(self, latent: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        coarse, final = (
            to_planar(_pixels(cells)) * step + 0.5
            for cells in self._cells(to_interleaved(latent), rate_input(step))
        )
        return coarse, final

    def decode_pixels(self, latent: Tensor, step: Tensor) -> Tensor:
        _, cells = self._cells(latent, rate_input(step))
        return to_bytes(_pixels(cells * (255 * step) + 128))

    def preview_pixels(self, means: Tensor, step: Tensor) -> Tensor:
        """The latent's mean planes, channels last, to uint8 with one pixel a position."""
        rate = rate_input(step)
        planes = self._mean_planes(to_planar(means), rate) * self._gains(rate)[:, :PLANES]
        colours = self.synthesis.filters[:PLANES].sum((2, 3)) / STRIDE**2
        return to_bytes(to_interleaved(planes) @ colours * (255 * step) + 128)

    @torch.no_grad()
    def symbol_energies(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """The squared error, in steps, of a unit change in each channel and mean channel."""
        energies = self.synthesis.filters.square().sum((1, 2, 3)).view(-1, 1, 1)
        energies = energies * self._gains(rate_input(step)) ** 2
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

    def reducible_parts(self) -> list[nn.Module]:
        # The transforms and the responses carry whole pictures in steps: too much for 11 bits.
        return [self.shaper, self.corrector, self.reconstructor]

    def _gains(self, rate: Tensor) -> Tensor:
        gains: Tensor = torch.exp(self.channel_steps["slope"] * rate)
        return gains

    def _mean_planes(self, packed: Tensor, rate: Tensor) -> Tensor:
        means = F.pixel_unshuffle(packed, MEAN_BLOCK)
        correction = self.mean_corrector(squash(means * self.varying), rate)
        return self.mean_synthesis.planes(means + 0.5 * self.varying * correction)

    def _cells(self, latent: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The coarse and final pictures as cells, in steps from mid-grey. Channels are last."""
        sizes = [PLANES, STRONG_CHANNELS - PLANES, CHANNELS - STRONG_CHANNELS]
        packed, strong, weak = torch.split(latent, sizes, 3)
        planes = self._mean_planes(to_planar(packed), rate)
        coefficients = torch.cat([to_interleaved(planes), strong, weak], 3)
        relative = torch.cat([to_interleaved(_relative(planes)), strong], 3)
        # The corrector's first weights hold the rest of squash(): each pass over memory counts.
        features = relative / torch.sqrt(2 + relative.abs())
        correction, summary = self.corrector(to_planar(features), rate)
        coefficients = (coefficients + to_interleaved(correction)) * to_interleaved(
            self._gains(rate)
        )
        bordered = self.synthesis(coefficients, CELL)
        with torch.autocast(latent.device.type, enabled=False):
            responses = self.responses(to_planar(bordered))
        coarse = bordered[:, 1:-1, 1:-1]
        return coarse, coarse + to_interleaved(self.reconstructor(responses, summary))


def _pixels(cells: Tensor) -> Tensor:
    return spread_cells(cells, CELL, *cells.shape[1:3])


def _relative(means: Tensor) -> Tensor:
    return means - F.avg_pool2d(means, 3, 1, 1, count_include_pad=False)
