"""A search finds the step that meets a size or a PSNR. Its few trials are real files."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.header import STEP_CODES_PER_OCTAVE
from tdnet.encoding.draft import Draft
from tdnet.encoding.rate.forecast import Forecast
from tdnet.encoding.rate.target import Rate
from tdnet.encoding.request import Request
from tdnet.errors import TDNetError, notify

SIZE_TOLERANCE = 0.03
PSNR_TOLERANCE = 0.3  # dB
_MAX_TRIALS = 24
_AIM = 0.4  # of the tolerance: nearly its middle, on the side of the better file
_FORECAST_POINTS = 48
_LEAST_SLOPE = 0.02  # slack an octave; it gives even a flat picture's forecast an inverse


class StepRange(NamedTuple):
    finest: int
    coarsest: int

    def points(self) -> NDArray[np.floating]:
        return np.linspace(self.finest, self.coarsest, _FORECAST_POINTS)


class _Trial(NamedTuple):
    code: int
    expected: float  # the forecast's slack
    data: bytes
    slack: float  # how far inside the target, in the goal's unit; negative is a miss


def meet_target(draft: Draft, request: Request) -> bytes:
    model, target = request.model, request.target
    steps = StepRange(*map(model.quality_code, (100, 0)))

    def by_step(file_at: Callable[[Rate], bytes]) -> Callable[[int], bytes]:
        return lambda code: file_at(Rate(code, model.quality_of(code)))

    encode, encode_learned = by_step(draft.file_at), by_step(draft.learned_file_at)
    if target.psnr is not None:
        return meet_psnr(encode, draft.psnr_of, draft.forecast(), steps, target.psnr)
    size = int(target.size or (target.bpp or 0) * draft.area / 8)
    # Exact text has a least size, below which only the learned layer can go on.
    needs_less = (
        draft.layers.has_graphics
        and (least := len(encode(steps.coarsest))) > size
        and len(encode_learned(steps.coarsest)) < least
    )
    return meet_size(encode_learned if needs_less else encode, draft.forecast(), steps, size)


def meet_size(
    encode: Callable[[int], bytes], forecast: Forecast, steps: StepRange, size: int
) -> bytes:
    """It gives the best file of at most `size` bytes."""
    allowed = max(size, 0.5)
    best, landed = _search(
        encode,
        lambda data: math.log2(allowed / len(data)),
        tolerance=-math.log2(1 - SIZE_TOLERANCE),
        expected=np.log2(allowed / forecast.size(steps.points())),
        direction=1,
        steps=steps,
    )
    found = f"{len(best.data):,} bytes ({8 * len(best.data) / forecast.pixels:.4g} bpp)"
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
    encode: Callable[[int], bytes],
    measure: Callable[[bytes], float],
    forecast: Forecast,
    steps: StepRange,
    psnr: float,
) -> bytes:
    """It gives the smallest file of at least `psnr` dB."""
    best, landed = _search(
        encode,
        lambda data: measure(data) - psnr,
        tolerance=PSNR_TOLERANCE,
        expected=forecast.psnr(steps.points()) - psnr,
        direction=-1,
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
    expected: NDArray[np.floating],
    direction: int,
    steps: StepRange,
) -> tuple[_Trial, bool]:
    """It takes secant steps along the forecast, inside a shrinking bracket, until one lands.

    `expected` is the forecast's slack at the range's points. `direction` is 1 if slack rises with
    the step, and -1 if it falls.
    """
    codes = steps.points()
    expected = expected + direction * _LEAST_SLOPE * (codes - codes.mean()) / STEP_CODES_PER_OCTAVE

    def code_expected_to_give(slack: float) -> float:
        return float(np.interp(direction * slack, direction * expected, codes))

    low, high = steps
    code = round(code_expected_to_give(_AIM * tolerance))
    gain = 1.0  # real slack for each unit of expected slack
    trials: list[_Trial] = []
    while low <= high and len(trials) < _MAX_TRIALS:
        data = encode(code)
        trial = _Trial(code, float(np.interp(code, codes, expected)), data, slack_of(data))
        if 0 <= trial.slack <= tolerance:
            return trial, True
        if trials and 0 < (secant := _secant(trials[-1], trial)) < math.inf:
            gain = secant
        trials.append(trial)
        missing = _AIM * tolerance - trial.slack
        move = code_expected_to_give(trial.expected + missing / gain) - code
        low, high = (code + 1, high) if direction * missing > 0 else (low, code - 1)
        bracketed = low > steps.finest and high < steps.coarsest
        if bracketed and (len(trials) > 5 or not low <= code + move <= high):
            code = (low + high) // 2
        else:  # a picture that hardly responds is sent to the end of the range
            code = round(min(max(code + move * 2 ** max(len(trials) - 4, 0), low), high))
    met = [trial for trial in trials if trial.slack >= 0]
    if not met:
        return max(trials, key=lambda trial: trial.slack), False
    return min(met, key=lambda trial: (trial.slack, trial.code * direction)), False


def _secant(first: _Trial, second: _Trial) -> float:
    return (second.slack - first.slack) / (second.expected - first.expected)
