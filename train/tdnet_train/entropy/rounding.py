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

# Between these sizes, a narrow gradient fades into one that passes straight through.
_FADE_FROM, _FADE_TO = 1, 4
_LEAST_GAP = 0.5  # steps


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
def round_broadly(latent: Tensor) -> Rounding:
    """The weight is a triangle that peaks at the threshold and averages 1 over a step."""
    symbols, offset, change = _parts(latent)
    nudge = change * 4 * offset.abs()
    return Rounding(symbols, nudge, offset.sign(), nudge * offset.sign())


@fused
def round_narrowly(latent: Tensor) -> Rounding:
    """For weights that encoder and decoder share, such as a step map.

    The weight is a cubic. Under a triangle, the many values near zero outvote the few near the
    threshold, and the steps come out too coarse. Large values pass their gradient straight
    through, so that the encoder's and the decoder's, each as large as the value, cancel but for
    the rounding error.
    """
    symbols, offset, change = _parts(latent)
    straight = ((latent.detach().abs() - _FADE_FROM) / (_FADE_TO - _FADE_FROM)).clamp(0, 1)
    weight = 32 * offset.abs() ** 3 * (1 - straight)  # it too averages 1 over a step
    direction = offset.sign()
    return Rounding(symbols, change * (weight + straight), direction, change * weight * direction)


def round_to_levels(core: Tensor, symbols: Tensor, levels: Tensor) -> tuple[Rounding, Tensor]:
    """`round_broadly` for a core that was given these symbols among uneven levels, (B, count).

    The rounding's nudge is in symbols. The same nudge in steps comes second.
    """
    signed = torch.cat([-levels[:, 1:].flip(1), levels], dim=1)
    last = levels.shape[1] - 1

    def level(numbers: Tensor) -> Tensor:
        places = numbers.long().clamp(-last, last) + last
        return signed.gather(1, places.flatten(1)).view_as(core)

    offset = core.detach() - level(symbols)
    direction = offset.sign()
    # Where two chunks meet, their levels nearly coincide.
    gap = (level(symbols + direction) - level(symbols)).abs().clamp(min=_LEAST_GAP)
    nudge = (core - core.detach()) * 4 * (offset.abs() / gap).clamp(max=0.5)
    return Rounding(symbols.float(), nudge / gap, direction, nudge * gap * direction), nudge


def _parts(latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nearest integers, what is left over, and zeros with the latent's gradient."""
    value = latent.detach()
    symbols = value.round()
    return symbols, value - symbols, latent - value
