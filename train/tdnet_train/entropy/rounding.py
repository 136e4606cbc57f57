"""Rounding with a gradient that weighs the real choice: this integer, or the next one.

Uniform noise charges for values that round to zero, and a plain straight-through gradient pulls
them up until they do not. Here the forward pass sees true symbols. The backward pass gives each
value the change in loss that rounding the other way would bring, weighted by how near it is to
doing so. The encoder thereby learns rate-distortion optimised rounding.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tdnet_train.fusion import fused

# Between these sizes, a faded gradient changes from the weighted one to straight through.
_FADE_FROM, _FADE_TO = 1, 4


class Rounding(NamedTuple):
    symbols: Tensor  # whole numbers, with no gradient
    nudge: Tensor  # zeros that carry the gradient back to the latent
    direction: Tensor  # 1 or -1: towards the second nearest integer
    # Zeros, in squared steps. The decoder's gradient is taken at the rounded value; adding these
    # to the error makes it the whole change from one integer to the next.
    curvature: Tensor

    @classmethod
    def fixed(cls, symbols: Tensor) -> "Rounding":
        """Symbols through which no gradient passes."""
        zeros = torch.zeros_like(symbols)
        return cls(symbols, zeros, zeros, zeros)


@fused
def round_latent(latent: Tensor, faded: bool = False) -> Rounding:
    """With `faded`, large values pass their gradient straight through.

    That is as true for them, and far less noisy for weights that encoder and decoder share: the
    two gradients, each as large as the value, then cancel but for the rounding error.
    """
    value = latent.detach()
    symbols = value.round()
    offset = value - symbols
    change, direction = latent - value, offset.sign()
    weight = 4 * offset.abs()  # a triangle that peaks at the threshold and averages 1 over a step
    if not faded:
        return Rounding(symbols, change * weight, direction, change * weight * direction)
    straight = ((value.abs() - _FADE_FROM) / (_FADE_TO - _FADE_FROM)).clamp(0, 1)
    weight = weight * (1 - straight)
    return Rounding(symbols, change * (weight + straight), direction, change * (weight * direction))
