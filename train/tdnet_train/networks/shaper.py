"""The encoder's small network, which learns rate-distortion optimised rounding."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_train.fusion import fused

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
        dtype = self.step_bias.dtype
        hidden = F.relu(self.first(features.to(dtype)) + self.step_bias * log_step.to(dtype))
        output: Tensor = self.last(hidden + F.relu(self.second(hidden)))
        return output.float()


class Shaper(nn.Module):
    """How far to move each coefficient before it is rounded. It starts as a dead zone."""

    def __init__(self, channels: int, width: int, size: int, hints: int = 0) -> None:
        super().__init__()
        self.body = Body(2 * channels + hints, width, 2 * channels, size)

    def forward(
        self, coefficients: Tensor, features: Tensor, log_step: Tensor, *hints: Tensor
    ) -> Tensor:
        inputs = torch.cat([features, features.abs(), *hints], 1)
        return _move(coefficients, self.body(inputs, log_step))


@fused
def _move(coefficients: Tensor, gates_and_shifts: Tensor) -> Tensor:
    gate, shift = gates_and_shifts.chunk(2, 1)
    return (_GATE_GAIN * gate - _DEAD_ZONE) * torch.tanh(2 * coefficients) + _SHIFT_GAIN * shift
