"""The context model in floating point, for training. Its integer twin is in kernels/native."""

import math

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from tdnet_kernels._native import LANES, STAGE
from tdnet_train.constants import constant
from tdnet_train.fusion import fused
from tdnet_train.networks.base import ContextShape, squash

# W, N, NW and NE give values and magnitudes; WW and NN give magnitudes only.
NEIGHBOURS = ((0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0))
NEAR = 4
# Weights are stored this much too large, so that one learning rate suits them all.
LINEAR_GAIN = 8
OUTPUT_GAIN = 2
LEAST_SCALE = 0.035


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

    def __init__(self, channels: int, side: int, shape: ContextShape) -> None:
        super().__init__()
        self.channels, self.banded = channels, shape.band is not None
        self.width = width = -(-channels // LANES) * LANES
        self.band = band = shape.band or width
        stages = width // STAGE
        self.near_mean = _zeros(NEAR, band, band)
        same_channel = torch.full((NEAR, width), 0.1 * LINEAR_GAIN)
        self.near_scale = nn.Parameter(same_channel if self.banded else same_channel.diag_embed())
        self.own_mean = _zeros(width, width)
        self.own_scale = nn.Parameter(torch.full((width, width), 0.01 * LINEAR_GAIN))
        self.scale_bias = _zeros(width)
        self.summary_signed = _random(NEAR, band, shape.summary, size=0.03)
        self.summary_sizes = _random(len(NEIGHBOURS), width, shape.summary, size=0.03)
        self.summary_step, self.summary_bias = _zeros(shape.summary), _zeros(shape.summary)
        self.state = _random(shape.summary, shape.state, size=0.1)
        self.own = _random(2, width, shape.state, size=0.1)
        self.stage_bias = _zeros(stages, shape.state)
        self.output = _zeros(stages, shape.state, 2 * STAGE)
        self.side_linear = _zeros(2, side, band) if side else None  # mean, scale
        self.side_summary = _random(2, side, shape.summary, size=0.05) if side else None

    def forward(self, symbols: Tensor, side: Tensor, log_step: Tensor) -> tuple[Tensor, Tensor]:
        """`symbols` (B, H, W, C), `side` (B, H, W, side) and `log_step` (B,) to mean and scale."""
        _, height, width, _ = symbols.shape
        signed_from, sizes_from = _neighbour_indices(height, width, symbols)
        values = F.pad(symbols.flatten(1, 2), (0, self.width - self.channels))
        squashed = squash(values)
        sizes = squashed.abs()

        def around(features: Tensor, indices: Tensor) -> Tensor:
            # One more position, of zeros, stands for a missing neighbour.
            gathered = F.pad(features, (0, 0, 0, 1)).index_select(1, indices)
            return gathered.view(*values.shape[:2], -1)

        in_band = values[..., : self.band], squashed[..., : self.band]
        near_values, near_squashed = (around(part, signed_from) for part in in_band)
        all_sizes = around(sizes, sizes_from)
        near_sizes = all_sizes[..., : NEAR * self.width]

        mean = near_values @ self.near_mean.flatten(0, 1)
        summary = near_squashed @ self.summary_signed.flatten(0, 1)
        summary = summary + all_sizes @ self.summary_sizes.flatten(0, 1)
        summary = summary + log_step.view(-1, 1, 1) * self.summary_step + self.summary_bias
        if self.banded:
            scale = _by_same_channel(near_sizes, self.near_scale)
        else:
            scale = near_sizes @ self.near_scale.flatten(0, 1)
        scale = scale + sizes @ self.own_scale.triu(1)
        if self.side_linear is not None and self.side_summary is not None:
            side = side.flatten(1, 2)
            side_sizes = squash(side).abs()
            mean = mean + side @ self.side_linear[0]
            scale = scale + self._widened(side_sizes @ self.side_linear[1])
            summary = summary + squash(side) @ self.side_summary[0]
            summary = summary + side_sizes @ self.side_summary[1]
        mean = self._widened(mean) + values @ self.own_mean.triu(1)

        corrections = self._corrections(F.relu(summary) @ self.state, squashed, sizes)
        mean, scale = _corrected(mean, scale, self.scale_bias, corrections)
        mean, scale = (part[..., : self.channels].view_as(symbols) for part in (mean, scale))
        return mean, scale

    def linear_weights(self) -> tuple[Tensor, Tensor]:
        """For mean and scale. Rows: side inputs, near neighbours, own earlier channels."""
        near_scale = self.near_scale.diag_embed() if self.banded else self.near_scale
        mean = [self._all_rows(self._widened(self.near_mean)), self.own_mean.triu(1)]
        scale = [near_scale.flatten(0, 1), self.own_scale.triu(1)]
        if self.side_linear is not None:
            side_mean, side_scale = self._widened(self.side_linear)
            mean, scale = [side_mean, *mean], [side_scale, *scale]
        return torch.cat(mean) / LINEAR_GAIN, torch.cat(scale) / LINEAR_GAIN

    def summary_weights(self) -> Tensor:
        """Rows: squashed side inputs and near neighbours, then all magnitudes, then the step."""
        rows = [self._all_rows(self.summary_signed), self.summary_sizes.flatten(0, 1)]
        if self.side_summary is not None:
            rows = [self.side_summary[0], rows[0], self.side_summary[1], rows[1]]
        return torch.cat([*rows, self.summary_step[None]])

    @torch.no_grad()
    def take_from(self, larger: "ContextNet") -> None:
        """Start from an unbanded net of the same channels, keeping the units that count most."""
        into_state = larger.own.norm(dim=(0, 1)) + larger.state.norm(dim=0)
        state = (into_state * larger.output.norm(dim=(0, 2))).topk(self.state.shape[1]).indices
        reach = larger.summary_weights().norm(dim=0) * larger.state[:, state].norm(dim=1)
        summary = reach.topk(self.state.shape[0]).indices
        for name, weight in self.named_parameters():
            taken = larger.get_parameter(name).data
            if "summary" in name:
                taken = taken[..., summary]
            elif name in ("own", "stage_bias"):
                taken = taken[..., state]
            elif name == "state":
                taken = taken[summary][:, state]
            elif name == "output":
                taken = taken[:, state]
            elif name == "near_scale" and self.banded:
                taken = taken.diagonal(dim1=1, dim2=2)
            weight.copy_(taken[tuple(map(slice, weight.shape))])

    def _widened(self, columns: Tensor) -> Tensor:
        return F.pad(columns, (0, self.width - self.band))

    def _all_rows(self, by_neighbour: Tensor) -> Tensor:
        return F.pad(by_neighbour, (0, 0, 0, self.width - self.band)).flatten(0, 1)

    def _corrections(self, state: Tensor, squashed: Tensor, sizes: Tensor) -> Tensor:
        """(B, positions, stages, 2 x STAGE): in each stage for the means, then for the scales."""
        own = rearrange([squashed, sizes], "kind b n (stage k) -> stage (b n) (kind k)", k=STAGE)
        weights = rearrange(self.own, "kind (stage k) unit -> stage (kind k) unit", k=STAGE)
        state, outputs = state.flatten(0, 1), []
        stages = zip(own, weights, self.stage_bias, self.output / OUTPUT_GAIN, strict=True)
        for symbols, into_state, bias, output in stages:
            outputs.append(F.relu(state + bias) @ output)
            state = torch.addmm(state, symbols, into_state)
        return torch.stack(outputs, 1).view(*sizes.shape[:2], len(outputs), -1)


@fused
def _by_same_channel(near_sizes: Tensor, weights: Tensor) -> Tensor:
    return (torch.unflatten(near_sizes, 2, weights.shape) * weights).sum(2)


@fused
def _corrected(
    mean: Tensor, scale: Tensor, scale_bias: Tensor, corrections: Tensor
) -> tuple[Tensor, Tensor]:
    of_mean, of_scale = (part.flatten(2) for part in corrections.chunk(2, 3))
    return mean / LINEAR_GAIN + of_mean, scale_of(scale / LINEAR_GAIN + scale_bias + of_scale)


def _neighbour_indices(height: int, width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """A missing neighbour has no values, and borrows the magnitudes of W, or else of N."""
    nothing = height * width
    here = torch.arange(nothing, device=like.device)[:, None]
    y, x = here // width, here % width
    down, right = constant(like, NEIGHBOURS).long().T
    inside = (y + down >= 0) & (x + right >= 0) & (x + right < width)
    there = here + down * width + right
    borrowed = torch.where(x > 0, here - 1, torch.where(y > 0, here - width, nothing))
    signed = torch.where(inside, there, nothing)[:, :NEAR]
    return signed.flatten(), torch.where(inside, there, borrowed).flatten()
