"""Rounding with a gradient that weighs the real choice: this integer, or the next one.

Uniform noise charges for values that round to zero, and a plain straight-through gradient pulls
them up until they do not. Here the forward pass sees true symbols. The backward pass gives each
value the change in loss that rounding the other way would bring, weighted by how near it is to
doing so. The encoder thereby learns rate-distortion optimised rounding.
"""

from typing import NamedTuple

from torch import Tensor


class Rounding(NamedTuple):
    symbols: Tensor  # whole numbers, with no gradient
    nudge: Tensor  # zeros that carry the gradient back to the latent
    direction: Tensor  # 1 or -1: towards the second nearest integer


def round_latent(latent: Tensor) -> Rounding:
    value = latent.detach()
    symbols = value.round()
    offset = value - symbols
    # The weight is a triangle that peaks at the threshold and averages 1 over a step.
    return Rounding(symbols, (latent - value) * 4 * offset.abs(), offset.sign())
