"""A search finds the step that meets a size or a PSNR. Its few trials are real files."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.container import unpack
from tdnet.bitstream.header import STEP_CODES_PER_OCTAVE
from tdnet.encoding.draft import Draft
from tdnet.encoding.rate.refusals import psnr_refusal, size_refusal
from tdnet.encoding.rate.target import Rate
from tdnet.encoding.request import Request
from tdnet.errors import notify
from tdnet.limits import Limits
from tdnet.model.folder import Model

SIZE_TOLERANCE = 0.03
PSNR_TOLERANCE = 0.3  # dB
_FORECAST_DOUBT = 3  # dB
_SHARPNESS = 1  # dB, which exact edges are worth beyond their PSNR
_LADDER = (-40, -20, *range(0, 101, 5))  # qualities
_WOBBLE = 0.04  # of an exact layer's size, by which it may fall as the quality rises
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
    search, target = _Search(draft, request.model, request.limits), request.target
    if target.psnr is not None:
        return draft.map_file or search.meet_psnr(target.psnr)
    size = int(target.size or (target.bpp or 0) * draft.area / 8)
    if draft.map_file and len(draft.map_file) <= size:
        return draft.map_file
    return search.meet_size(size)


class _Search:
    """It searches with both layers, and with the learned one alone if that might do better."""

    def __init__(self, draft: Draft, model: Model, limits: Limits) -> None:
        self._limits = limits
        self._draft, self._model, self._forecast = draft, model, draft.forecast()
        self._steps = StepRange(*map(model.quality_code, (100, 0)))
        self._sizes = self._forecast.size(self._steps.points())
        self._psnrs = self._forecast.psnr(self._steps.points())

    def meet_psnr(self, psnr: float) -> bytes:
        """It gives the smallest file of at least `psnr` dB."""
        draft = self._draft

        def best_of(file_at: Callable[[Rate], bytes]) -> _Trial:
            return _search(
                self._by_step(file_at),
                lambda data: draft.psnr_of(data) - psnr,
                PSNR_TOLERANCE,
                self._psnrs - psnr,
                -1,
                self._steps,
            )

        best = best_of(draft.mixed_file_at)
        expected = np.interp(-psnr, -self._psnrs, self._sizes, left=math.inf)
        if draft.layers.exact_share and (best.slack < 0 or expected < 1.5 * len(best.data)):
            learned = best_of(draft.learned_file_at)
            best = min(best, learned, key=lambda trial: (max(-trial.slack, 0), len(trial.data)))
        if best.slack < 0:
            raise psnr_refusal(psnr, psnr + best.slack, draft.can_be_lossless)
        if best.slack > PSNR_TOLERANCE:
            is_last = best.code == self._steps.coarsest
            limit = "even the lowest quality" if is_last else "the nearest file"
            notify(f"{limit} gives {psnr + best.slack:.2f} dB, more than the {psnr:g} asked for.")
        return best.data

    def meet_size(self, size: int) -> bytes:
        """It gives the best file of at most `size` bytes."""
        draft, allowed = self._draft, max(size, 0.5)

        def best_of(file_at: Callable[[Rate], bytes]) -> _Trial:
            return _search(
                self._by_step(file_at),
                lambda data: math.log2(allowed / len(data)),
                -math.log2(1 - SIZE_TOLERANCE),
                np.log2(allowed / self._sizes),
                1,
                self._steps,
            )

        code, _, data, _ = best_of(draft.mixed_file_at)
        if draft.layers.exact_share:
            code, data = self._finest_that_fits(code, data, size)
            psnr = draft.psnr_of(data) if len(data) <= size else -math.inf
            if np.interp(-size, -self._sizes, self._psnrs) > psnr - _FORECAST_DOUBT:
                other = best_of(draft.learned_file_at)
                is_better = other.slack >= 0 and draft.psnr_of(other.data) > psnr + _SHARPNESS
                if is_better or (len(data) > size and len(other.data) < len(data)):
                    code, data = other.code, other.data
        if len(data) > size:
            raise size_refusal(size, unpack(data, self._limits), len(data))
        found = f"{len(data):,} bytes ({8 * len(data) / draft.area:.4g} bpp)"
        if len(data) < (1 - SIZE_TOLERANCE) * size:
            limit = (
                "the best quality takes" if code == self._steps.finest else "the nearest file has"
            )
            notify(f"{limit} only {found} of the {size:,} allowed.")
        return data

    def _finest_that_fits(self, code: int, data: bytes, size: int) -> tuple[int, bytes]:
        """An exact layer's size hardly follows the quality, so a far better file may fit too."""
        least = self._model.quality_of(code) if len(data) <= size else -math.inf
        for quality in (each for each in _LADDER if each > least):
            rate = Rate.of_quality(quality, self._model)
            tried = self._draft.mixed_file_at(rate)
            if len(tried) <= size or len(tried) < len(data) > size:
                code, data = rate.step_code, tried
            if len(tried) > (1 + _WOBBLE) * size:
                break
        return code, data

    def _by_step(self, file_at: Callable[[Rate], bytes]) -> Callable[[int], bytes]:
        return lambda code: file_at(Rate(code, self._model.quality_of(code)))


def _search(
    encode: Callable[[int], bytes],
    slack_of: Callable[[bytes], float],
    tolerance: float,
    expected: NDArray[np.floating],
    direction: int,
    steps: StepRange,
) -> _Trial:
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
            return trial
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
        return max(trials, key=lambda trial: trial.slack)
    return min(met, key=lambda trial: (trial.slack, trial.code * direction))


def _secant(first: _Trial, second: _Trial) -> float:
    return (second.slack - first.slack) / (second.expected - first.expected)
