"""A file states the quantizer's step as a code, and the context model is told its logarithm."""

import math
from typing import Any, TypeVar

from tdnet.bitstream.header import STEP_CODES_PER_OCTAVE

_LOG_STEPS_PER_OCTAVE = 64


# What error is worth in bits at a step. Training and the slow efforts both go by these.
SQUARED_STEPS_PER_BIT = 0.095
_SSIMULACRA_PRICE, _SSIMULACRA_POWER = 8.85e-4, -2.41

Steps = TypeVar("Steps", bound=Any)  # a number, or a tensor of them


def ssimulacra_price(step: Steps) -> Steps:
    """A model trained for MSE spends so many bits a pixel on a unit of SSIMULACRA 2's error."""
    price: Steps = _SSIMULACRA_PRICE * step**_SSIMULACRA_POWER
    return price


def step_code(step: float) -> int:
    """The code is that of the nearest step that a file can state."""
    return round(math.log2(step) * STEP_CODES_PER_OCTAVE)


def log_step_of(code: int) -> int:
    """The context model is told 64 x the step's log2, rounded down."""
    return code * _LOG_STEPS_PER_OCTAVE // STEP_CODES_PER_OCTAVE
