"""The search for the step that meets a target."""

import math
from collections.abc import Callable
from typing import NamedTuple

from tdnet.bitstream.container import STEP_CODES_PER_OCTAVE
from tdnet.errors import TDNetError, notify

SIZE_TOLERANCE = 0.03
PSNR_TOLERANCE = 0.3  # dB
_MAX_TRIALS = 24


class StepRange(NamedTuple):
    finest: int
    start: int
    coarsest: int


class _Trial(NamedTuple):
    code: int
    data: bytes
    slack: float  # how far inside the target, in the goal's unit; negative is a miss


def meet_size(encode: Callable[[int], bytes], steps: StepRange, size: int, pixels: int) -> bytes:
    """The best file of at most `size` bytes."""
    best, landed = _search(
        encode,
        lambda data: math.log2(max(size, 0.5) / len(data)),
        tolerance=-math.log2(1 - SIZE_TOLERANCE),
        slack_per_octave=1.1,
        steps=steps,
    )
    found = f"{len(best.data):,} bytes ({8 * len(best.data) / pixels:.4g} bpp)"
    if best.slack < 0:
        raise TDNetError(
            f"{size:,} bytes is impossible for this picture: the smallest file takes {found}; "
            "ask for at least that."
        )
    if not landed:
        limit = "the best quality takes" if best.code == steps.finest else "the nearest file has"
        notify(f"{limit} only {found} of the {size:,} allowed.")
    return best.data


def meet_psnr(
    encode: Callable[[int], bytes], measure: Callable[[bytes], float], steps: StepRange, psnr: float
) -> bytes:
    """The smallest file of at least `psnr` dB."""
    best, landed = _search(
        encode,
        lambda data: measure(data) - psnr,
        tolerance=PSNR_TOLERANCE,
        slack_per_octave=-3.8,
        steps=steps,
    )
    if best.slack < 0:
        raise TDNetError(
            f"{psnr:g} dB is impossible for this picture: the best quality gives "
            f"{math.floor((psnr + best.slack) * 100) / 100:.2f} dB; ask for at most that."
        )
    if not landed:
        limit = "even the lowest quality" if best.code == steps.coarsest else "the nearest file"
        notify(f"{limit} gives {psnr + best.slack:.2f} dB, more than the {psnr:g} asked for.")
    return best.data


def _search(
    encode: Callable[[int], bytes],
    slack_of: Callable[[bytes], float],
    tolerance: float,
    slack_per_octave: float,
    steps: StepRange,
) -> tuple[_Trial, bool]:
    """Secant steps, kept inside a shrinking bracket, until the slack is within the tolerance."""
    low, code, high = steps
    slope = slack_per_octave / STEP_CODES_PER_OCTAVE
    trials: list[_Trial] = []
    while low <= high and len(trials) < _MAX_TRIALS:
        data = encode(code)
        trial = _Trial(code, data, slack_of(data))
        if 0 <= trial.slack <= tolerance:
            return trial, True
        if trials and 0 < (secant := _secant(trials[-1], trial)) / slope < math.inf:
            slope = secant
        trials.append(trial)
        move = (tolerance / 3 - trial.slack) / slope
        low, high = (code + 1, high) if move > 0 else (low, code - 1)
        bracketed = low > steps.finest and high < steps.coarsest
        if bracketed and (len(trials) > 5 or not low <= code + move <= high):
            code = (low + high) // 2
        else:  # a picture that hardly responds is sent to the end of the range
            code = round(min(max(code + move * 2 ** max(len(trials) - 4, 0), low), high))
    met = [trial for trial in trials if trial.slack >= 0]
    if not met:
        return max(trials, key=lambda trial: trial.slack), False
    return min(met, key=lambda trial: (trial.slack, trial.code * slope)), False


def _secant(first: _Trial, second: _Trial) -> float:
    return (second.slack - first.slack) / (second.code - first.code)
