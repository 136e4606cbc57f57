"""The quantizer's step, as a file states it and as the context model is told of it."""

import math

from tdnet.bitstream.container import STEP_CODES_PER_OCTAVE

_LOG_STEPS_PER_OCTAVE = 64


def step_code(step: float) -> int:
    """The nearest step that a file can state."""
    return round(math.log2(step) * STEP_CODES_PER_OCTAVE)


def log_step_of(code: int) -> int:
    """What the context model is told of the step: 64 x its log2, rounded down."""
    return code * _LOG_STEPS_PER_OCTAVE // STEP_CODES_PER_OCTAVE
