"""The encoder's small network, which learns rate-distortion optimised rounding."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_train.fusion import fused
from tdnet_train.networks.base import affine, to_interleaved, to_planar

_DEAD_ZONE = 0.12  # steps by which a coefficient is drawn towards zero before any training
_GATE_GAIN, _SHIFT_GAIN = 0.5, 0.15  # steps for a unit of the body's output


def conv(inputs: int, outputs: int, size: int, zero: bool = False) -> nn.Conv2d:
    """Keeps height and width. With `zero` it starts by giving nothing."""
    layer = nn.Conv2d(inputs, outputs, size, padding=size // 2)
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    if zero:
        nn.init.zeros_(layer.weight)
    return layer


class Body(nn.Module):
    """Two ReLU layers that also know the step."""

    def __init__(self, inputs: int, width: int, outputs: int, size: int) -> None:
        super().__init__()
        self.first, self.second = conv(inputs, width, 1), conv(width, width, size)
        self.last = conv(width, outputs, 1, zero=True)
        self.step_bias = nn.Parameter(torch.zeros(width, 1, 1))

    def forward(self, features: Tensor, log_step: Tensor) -> Tensor:
        hidden = self.hidden([(to_interleaved(features), self.first.weight.flatten(1))], log_step)
        output: Tensor = self.last(to_planar(hidden))
        return output.float()

    def hidden(self, inputs: Sequence[tuple[Tensor, Tensor]], log_step: Tensor) -> Tensor:
        """What the last layer takes. Channels are last, and each input comes with its weights."""
        dtype = self.step_bias.dtype
        total = self.first.get_parameter("bias") + self.step_bias.flatten() * log_step.to(dtype)
        for features, weights in inputs:
            total = total + F.linear(features.to(dtype), weights)
        hidden = F.relu(total)
        return hidden + to_interleaved(F.relu(self.second(to_planar(hidden))))


class Shaper(nn.Module):
    """How far to move each coefficient before it is rounded. It starts as a dead zone.

    Its arrays are as large as the picture, and a graph passes over them once for each operation.
    So nothing here joins, splits or scales them where it can do that to weights.
    """

    def __init__(self, channels: int, width: int, size: int, hints: int = 0) -> None:
        super().__init__()
        self.channels = channels
        self.body = Body(2 * channels + hints, width, 2 * channels, size)

    def forward(self, coefficients: Tensor, seen: Tensor, log_step: Tensor) -> Tensor:
        return to_planar(self.moves(to_interleaved(coefficients), to_interleaved(seen), log_step))

    def moves(
        self,
        coefficients: Tensor,
        seen: Tensor,
        log_step: Tensor,
        leading_and_hints: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """This is `forward` with channels last. Leading channels that come apart are only seen."""
        first, count = self.body.first.weight.flatten(1), int(coefficients.shape[3])
        own = 2**0.5 * first[:, : 2 * self.channels].reshape(len(first), 2, -1)
        squashed = _squashed(seen)
        inputs = [(squashed, own[:, 0, -count:]), (squashed.abs(), own[:, 1, -count:])]
        if leading_and_hints:
            leading, hints = _squashed(leading_and_hints[0]), leading_and_hints[1]
            weights = torch.cat([own[..., :-count].flatten(1), first[:, 2 * self.channels :]], 1)
            inputs.append((torch.cat([leading, leading.abs(), hints], 3), weights))
        hidden = self.body.hidden(inputs, log_step)
        weights = self.body.last.weight.view(2, self.channels, -1)[:, -count:]
        biases = self.body.last.get_parameter("bias").view(2, 1, -1)[..., -count:]
        gate = affine(hidden, _GATE_GAIN * weights[0], _GATE_GAIN * biases[0] - _DEAD_ZONE)
        shift = affine(hidden, _SHIFT_GAIN * weights[1], _SHIFT_GAIN * biases[1])
        return _move(coefficients, gate, shift)


@fused
def _squashed(values: Tensor) -> Tensor:
    """This is `squash`, over the root of 2."""
    return values / torch.sqrt(2 + values.abs())


@fused
def _move(coefficients: Tensor, gate: Tensor, shift: Tensor) -> Tensor:
    return gate.float() * torch.tanh(2 * coefficients) + shift.float()
