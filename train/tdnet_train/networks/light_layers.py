"""The light network's parts besides its transforms. kernels/native/synthesis is their twin."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tdnet.bitstream.tiling import STRIDE
from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.fusion import fused
from tdnet_train.networks.base import (
    CELL,
    Scaled,
    affine,
    channels_last,
    edge_padded,
    to_interleaved,
    to_planar,
)
from tdnet_train.networks.lapped import CHANNELS, MEAN_CHANNELS, PLANES, varying_means

CELL_AREA = CELL**2
LARGEST_LOG_GAIN = 1.5
ACTIVITY_FLOOR = 0.3  # steps: less than this is as good as flat
_ENERGY_FLOOR = 1e-4  # squared steps; it keeps the root's gradient finite
_FIRST_GROWTH = 0.1
_MAP_INPUTS = 2 * PLANES + 1


def _local_mean(planes: Tensor) -> Tensor:
    return F.avg_pool2d(edge_padded(planes), 3, 1)


def relative(planes: Tensor) -> Tensor:
    """Each position less the mean of the 3 x 3 around it."""
    return planes - _local_mean(planes)


@fused
def _gains(logs: Tensor) -> Tensor:
    return logs.clamp(-LARGEST_LOG_GAIN, LARGEST_LOG_GAIN).exp()


@fused
def _saturated(colour: Tensor, luma: Tensor) -> tuple[Tensor, Tensor]:
    """The responses, from -1 to 1, and their squares."""
    responses = F.softsign(torch.cat([colour, luma], 1))
    return responses, responses * responses


@fused
def _gated(responses: Tensor, gates: Tensor) -> Tensor:
    return responses * (1 + F.softsign(gates))


class MeanScale(nn.Module):
    """Symbols of the mean planes' blocks to coefficients, in steps, and back.

    Busy blocks hide errors, so a block's symbols are worth more the larger they are: in each plane,
    all but the block's own mean are multiplied by 1 + growth x their norm.
    """

    def __init__(self) -> None:
        super().__init__()
        self.bias, self.slope = (nn.Parameter(torch.zeros(MEAN_CHANNELS, 1, 1)) for _ in range(2))
        self.growth_bias = nn.Parameter(torch.full((PLANES, 1, 1), _FIRST_GROWTH).log())
        self.growth_slope = nn.Parameter(torch.zeros(PLANES, 1, 1))
        self.varying = nn.Buffer(varying_means(), persistent=False)
        plane = torch.arange(MEAN_CHANNELS) // MEAN_BLOCK**2
        membership = (plane[:, None] == torch.arange(PLANES)) * self.varying[:, 0]
        # As 1 x 1 filters: from a plane's varying channels to the plane, and the other way.
        self.gather = nn.Buffer(membership.T[..., None, None].contiguous(), persistent=False)
        self.scatter = nn.Buffer(membership[..., None, None], persistent=False)

    def expand(self, symbols: Tensor, step: Tensor, log_step: Tensor) -> Tensor:
        stretch = 1 + self._grown_norms(symbols, step, log_step)
        return symbols * stretch * _gains(self.bias + self.slope * log_step)

    def compress(self, coefficients: Tensor, step: Tensor, log_step: Tensor) -> Tensor:
        """The inverse of `expand`, for which the stretch is the root of a quadratic."""
        stretched = coefficients / _gains(self.bias + self.slope * log_step)
        stretch = 0.5 + torch.sqrt(0.25 + self._grown_norms(stretched, step, log_step))
        return stretched / stretch

    def _grown_norms(self, values: Tensor, step: Tensor, log_step: Tensor) -> Tensor:
        growth = step * torch.exp(self.growth_bias + self.growth_slope * log_step)
        with torch.autocast(values.device.type, enabled=False):
            norms = torch.sqrt(F.conv2d(values * values, self.gather) + _ENERGY_FLOOR)
            return F.conv2d(growth * norms, self.scatter)


class StepMap(nn.Module):
    """How many steps each detail symbol is worth. It sees only decoded means, so none is sent."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(_MAP_INPUTS, width, 3), nn.Conv2d(width, width, 1)
        self.last = nn.Conv2d(width, CHANNELS - PLANES, 1)
        self.step_bias = nn.Parameter(torch.zeros(width, 1, 1))
        self.slope = nn.Parameter(torch.zeros(CHANNELS - PLANES, 1, 1))
        for weight in self.last.parameters():
            nn.init.zeros_(weight)

    def forward(self, planes: Tensor, step: Tensor, log_step: Tensor) -> tuple[Tensor, Tensor]:
        """The gains, with channels last, and their hidden units: hints for shaper and filter."""
        activity = relative(planes).abs()
        activity = torch.cat([activity, _local_mean(activity[:, :1])], 1)
        colour = planes * (step / STRIDE)
        inputs = edge_padded(torch.cat([torch.log(activity + ACTIVITY_FLOOR), colour], 1))
        with torch.autocast(planes.device.type, enabled=False):
            hidden = F.relu(self.first(channels_last(inputs)) + self.step_bias * log_step)
            hidden = F.relu(self.second(hidden))
            bias = self.last.get_parameter("bias") + self.slope.flatten() * log_step
            return _gains(affine(to_interleaved(hidden), self.last.weight.flatten(1), bias)), hidden


class _BlindToFlat(nn.Module):
    """Takes each plane's mean out of a filter on cells."""

    def forward(self, weight: Tensor) -> Tensor:
        by_plane = weight.reshape(len(weight), weight.shape[1] // CELL_AREA, -1)
        return 3 * (by_plane - by_plane.mean(2, keepdim=True)).view_as(weight)


class Gates(nn.Module):
    """How far to let each response through, by the activity around it."""

    def __init__(self, responses: int, width: int, hints: int) -> None:
        super().__init__()
        self.squeeze, self.hint = nn.Conv2d(responses, width, 1), nn.Conv2d(hints, width, 1)
        self.mix, self.last = nn.Conv2d(width, width, 3, padding=1), nn.Conv2d(width, responses, 1)
        self.step_bias = nn.Parameter(torch.zeros(width, 1, 1))
        self.squeeze.weight.data *= 4  # squared responses are small

    def forward(self, squares: Tensor, hints: Tensor, log_step: Tensor) -> Tensor:
        dtype = self.step_bias.dtype
        hint = self.hint(hints.to(dtype)) + self.step_bias * log_step.to(dtype)
        # From positions to the corners of cells: each takes the mean of the four that it touches.
        hint = F.avg_pool2d(edge_padded(F.interpolate(hint, scale_factor=STRIDE // CELL)), 2, 1)
        activity = F.relu(self.squeeze(squares.to(dtype)) + hint)
        activity = activity + F.relu(self.mix(activity))
        gates: Tensor = self.last(activity)
        return gates.float()


class LightFilter(nn.Module):
    """Gated shrinkage of saturated filter responses: it removes ringing and keeps edges.

    A response lies on a corner of the cells and sees the 8 x 8 pixels around it. Most see and
    correct brightness alone, at a third of the cost. On a flat colour all of them are zero.
    """

    def __init__(self, colour: int, luma: int, width: int, hints: int) -> None:
        super().__init__()
        self.colour_in = nn.Conv2d(PLANES * CELL_AREA, colour, 2, bias=False)
        self.luma_in = nn.Conv2d(CELL_AREA, luma, 2, bias=False)
        self.gates = Gates(colour + luma, width, hints)
        self.colour_out = nn.Conv2d(colour, PLANES * CELL_AREA, 2, bias=False)
        self.luma_out = nn.Conv2d(luma, CELL_AREA, 2, bias=False)
        for layer in (self.colour_in, self.luma_in):
            parametrize.register_parametrization(layer, "weight", _BlindToFlat())
        for layer in (self.colour_out, self.luma_out):
            nn.init.zeros_(layer.weight)
            parametrize.register_parametrization(layer, "weight", Scaled(0.25))

    def forward(self, bordered: Tensor, hints: Tensor, log_step: Tensor) -> Tensor:
        """What to add to the cells inside a border of one. Both have channels last, by plane."""
        with torch.autocast(bordered.device.type, enabled=False):
            luma = channels_last(to_planar(bordered[..., :CELL_AREA]))
            responses, squares = _saturated(self.colour_in(to_planar(bordered)), self.luma_in(luma))
        gated = _gated(responses, self.gates(squares, hints, log_step))
        colour, luma = torch.split(
            gated, [self.colour_out.in_channels, self.luma_out.in_channels], 1
        )
        with torch.autocast(bordered.device.type, enabled=False):
            colour, luma = (
                self.colour_out(channels_last(colour)),
                self.luma_out(channels_last(luma)),
            )
        return to_interleaved(colour) + F.pad(to_interleaved(luma), (0, (PLANES - 1) * CELL_AREA))
