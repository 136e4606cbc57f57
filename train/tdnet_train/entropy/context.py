"""The context model in floating point, for training. Its integer twin is in kernels/native."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_kernels._native import LANES, STAGE

# W, N, NW and NE give values and magnitudes; WW and NN give magnitudes only.
NEIGHBOURS = ((0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0))
NEAR = 4
# Weights are stored this much too large, so that one learning rate suits them all.
LINEAR_GAIN = 8
OUTPUT_GAIN = 2
LEAST_SCALE = 0.035


def squash(values: Tensor) -> Tensor:
    """Linear near zero, a square root far from it."""
    return values / torch.sqrt(1 + 0.5 * values.abs())


def scale_of(sums: Tensor) -> Tensor:
    """Sums of squashed magnitudes to the scale of a logistic distribution."""
    root = F.softplus(2 * sums - 2) / 2
    return LEAST_SCALE + root * (1 + 0.4 * root)


def logistic_bits(symbols: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """-log2 of the mass within half a unit of each symbol, in a form that cannot underflow."""
    inverse = 1 / scale
    upper = (0.5 - (symbols - mean).abs()) * inverse
    nats = F.logsigmoid(upper) + F.logsigmoid(inverse - upper) + torch.log(-torch.expm1(-inverse))
    return -nats / math.log(2)


def _random(*shape: int, size: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) * size)


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))


class ContextNet(nn.Module):
    """Each symbol's mean and scale, from earlier positions, earlier channels and side inputs.

    Both are linear in those inputs, plus a correction read from a hidden state. The state starts
    from a summary of the neighbours and takes in the position's own symbols, a stage at a time.
    """

    def __init__(self, channels: int, side: int, summary_units: int, state_units: int) -> None:
        super().__init__()
        self.channels = channels
        self.width = width = -(-channels // LANES) * LANES
        stages = width // STAGE
        self.near_mean = _zeros(NEAR, width, width)
        self.near_scale = nn.Parameter(torch.eye(width).repeat(NEAR, 1, 1) * 0.1 * LINEAR_GAIN)
        self.own_mean = _zeros(width, width)
        self.own_scale = nn.Parameter(torch.full((width, width), 0.01 * LINEAR_GAIN))
        self.scale_bias = _zeros(width)
        self.summary_signed = _random(NEAR, width, summary_units, size=0.03)
        self.summary_sizes = _random(len(NEIGHBOURS), width, summary_units, size=0.03)
        self.summary_rate, self.summary_bias = _zeros(summary_units), _zeros(summary_units)
        self.state = _random(summary_units, state_units, size=0.1)
        self.own = _random(2, width, state_units, size=0.1)
        self.stage_bias = _zeros(stages, state_units)
        self.output = _zeros(stages, state_units, 2 * STAGE)
        self.side_linear = _zeros(2, side, width) if side else None  # mean, scale
        self.side_summary = _random(2, side, summary_units, size=0.05) if side else None

    def linear_weights(self) -> tuple[Tensor, Tensor]:
        """For mean and scale. Rows: side inputs, near neighbours, own earlier channels."""
        mean = [self.near_mean.flatten(0, 1), self.own_mean.triu(1)]
        scale = [self.near_scale.flatten(0, 1), self.own_scale.triu(1)]
        if self.side_linear is not None:
            mean, scale = [self.side_linear[0], *mean], [self.side_linear[1], *scale]
        return torch.cat(mean) / LINEAR_GAIN, torch.cat(scale) / LINEAR_GAIN

    def summary_weights(self) -> Tensor:
        """Rows: squashed side inputs and near neighbours, then all magnitudes, then the rate."""
        rows = [self.summary_signed.flatten(0, 1), self.summary_sizes.flatten(0, 1)]
        if self.side_summary is not None:
            rows = [self.side_summary[0], rows[0], self.side_summary[1], rows[1]]
        return torch.cat([*rows, self.summary_rate[None]])

    def forward(self, symbols: Tensor, side: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """`symbols` (B, H, W, C), `side` (B, H, W, side) and `rate` (B,) to mean and scale."""
        batch, height, width, _ = symbols.shape
        count = batch * height * width
        signed_from, sizes_from = _neighbour_indices(height, width, symbols.device)
        # One more position, of zeros, stands for a missing neighbour.
        values = F.pad(symbols.flatten(1, 2), (0, self.width - self.channels, 0, 1))
        squashed = squash(values)
        sizes = squashed.abs()
        side = side.flatten(0, 2)

        def around(features: Tensor, indices: Tensor) -> Tensor:
            return features.index_select(1, indices).view(count, -1)

        def here(features: Tensor) -> Tensor:
            return features[:, :-1].reshape(count, -1)

        near_sizes = torch.cat([squash(side).abs(), around(sizes, sizes_from)], 1)
        mean_weights, scale_weights = self.linear_weights()
        mean = torch.cat([side, around(values, signed_from), here(values)], 1) @ mean_weights
        scale = torch.cat([near_sizes[:, : len(mean_weights) - self.width], here(sizes)], 1)
        scale = scale @ scale_weights + self.scale_bias

        rates = rate.repeat_interleave(height * width)[:, None]
        inputs = torch.cat([squash(side), around(squashed, signed_from), near_sizes, rates], 1)
        summary = F.relu(inputs @ self.summary_weights() + self.summary_bias)
        correction = self._correction(summary @ self.state, here(squashed), here(sizes))
        mean, scale = mean + correction[0], scale_of(scale + correction[1])
        return mean[:, : self.channels].view_as(symbols), scale[:, : self.channels].view_as(symbols)

    def _correction(self, start: Tensor, squashed: Tensor, sizes: Tensor) -> Tensor:
        count, stages = len(start), len(self.output)
        own = torch.cat([part.view(count, stages, STAGE) for part in (squashed, sizes)], 2)
        weights = self.own.view(2, stages, STAGE, -1).transpose(0, 1).flatten(1, 2)
        added = own.transpose(0, 1) @ weights  # (stages, count, units)
        earlier = torch.ones(stages, stages, device=start.device).tril(-1)
        state = (earlier @ added.flatten(1)).view_as(added) + start + self.stage_bias[:, None]
        output = F.relu(state) @ self.output / OUTPUT_GAIN
        return output.view(stages, count, 2, STAGE).permute(2, 1, 0, 3).reshape(2, count, -1)


def _neighbour_indices(height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """A missing neighbour has no values, and borrows the magnitudes of W, or else of N."""
    nothing = height * width
    here = torch.arange(nothing, device=device)[:, None]
    y, x = here // width, here % width
    down, right = torch.tensor(NEIGHBOURS, device=device).T
    inside = (y + down >= 0) & (x + right >= 0) & (x + right < width)
    there = here + down * width + right
    borrowed = torch.where(x > 0, here - 1, torch.where(y > 0, here - width, nothing))
    signed = torch.where(inside, there, nothing)[:, :NEAR]
    return signed.flatten(), torch.where(inside, there, borrowed).flatten()
