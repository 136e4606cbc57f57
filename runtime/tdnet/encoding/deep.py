"""A deep picture becomes a signal for the layers to code, and the parts that turn that back."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.alpha import pack_alpha
from tdnet.bitstream.container import Part
from tdnet.bitstream.depth import HDR_NAMES, LINEAR, PQ, Depth, pack_depth, pack_marks
from tdnet.bitstream.fields import Packed
from tdnet.encoding.rate.target import TOP_QUALITIES
from tdnet.encoding.request import Request
from tdnet.errors import notify
from tdnet.exact.survey import has_graphics
from tdnet.images.deep.values import (
    alpha_in_bytes,
    alpha_in_own_type,
    gaps_in,
    signal_of,
    some_data,
    to_signal,
    write_values,
)
from tdnet.images.hidden import filled_in
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES, Pixels

_TRIED_FIRST = 11  # one sample in this many shows that most pictures are no bytes
_FLOAT_SLACK = 1e-5  # of a value that was a byte over 255
_CUSTOMARY_GAP = -9999  # maps use it without saying so
_TAIL = 0.001  # of the samples at each end; so few may be kept exactly
_FAR = 2  # times the others' spread
_POWERS = (0.8, 0.6, 1 / 2.2, 0.35, 0.25, 0.15, 0.1)
_LIGHT_POWER = 1 / 2.2  # the mildest curve for what is known to be light
_PQ_POWER = 1.5  # PQ gives the shadows far more of its range than a model for sRGB expects
_KNEES_IN_THE_MEDIAN = 32  # the curve is straight only in the deepest shadows
_MEDIAN_SIGNAL = 0.3  # as in a rather dark photograph
_DARK_COLOUR, _DARK_GREY = 1 / 4, 1 / 32  # of the range; floats with a lower median need a curve
_STEEPEST = 1.15  # the root mean square of a curve's slopes, which multiplies the values' error


def as_coded(picture: Picture, request: Request) -> tuple[Picture, dict[Part, Packed]]:
    """The first has a signal or bytes, and alpha of bytes. An 8-bit picture stays as it is."""
    values, alpha, depth = picture.pixels, picture.alpha, picture.depth
    if depth is None:
        return picture, {}
    parts = {}
    if picture.alpha is not None:
        if not picture.alpha.any() and values.any():  # renderers leave an unused alpha at 0
            notify("its alpha is 0 throughout, so no colour was kept; drop the alpha to keep them.")
        alpha = alpha_in_bytes(picture.alpha, depth)
        if request.alpha_quality is None and not _is_kept_in(alpha, picture.alpha, depth):
            parts[Part.ALPHA], alpha = pack_alpha(picture.alpha), alpha | (picture.alpha > 0)
    data = some_data(values, depth, alpha)
    if not parts and (drawn := _as_a_drawing(values, data, depth)):
        pixels, coded = drawn
    else:
        coded = without_strays(values, data, depth)
        coded = _with_a_curve(coded, data, values.shape[2] == 1, request)
        pixels = signal_of(values, coded)
    marked = _marked(values, alpha, depth, coded)
    if marked is not None:
        parts[Part.MARKS] = pack_marks(values, marked)
        known = ~reduce(np.logical_or, np.moveaxis(marked, 2, 0))  # far quicker than `any`
        known = known if alpha is None else known & (alpha > 0)
        np.copyto(pixels, filled_in(pixels, known), where=marked)
    parts[Part.DEPTH] = pack_depth(coded)
    return replace(picture, pixels=pixels, alpha=alpha, depth=coded), parts


def _is_kept_in(narrowed: Pixels, alpha: NDArray[Any], depth: Depth) -> bool:
    return alpha.dtype == BYTES or np.array_equal(alpha_in_own_type(narrowed, depth), alpha)


def _as_a_drawing(
    values: NDArray[Any], data: NDArray[Any], depth: Depth
) -> tuple[Pixels, Depth] | None:
    """Labels, and screenshots that were widened from 8 bits, need the exact layer and its bytes."""

    def as_bytes(some: NDArray[Any], trial: Depth) -> Pixels | None:
        levels, back = np.rint(signal_of(some, trial) * 255), np.empty(some.shape, depth.dtype)
        write_values(levels / 255, trial, back)
        slack = _FLOAT_SLACK if depth.dtype.kind == "f" else 0
        is_kept = np.isclose(back, some, slack, 0) | gaps_in(some, depth.no_data)
        return levels.astype(BYTES) if is_kept.all() else None

    black, white = sorted((depth.black, depth.white))
    trials = [depth]
    if black <= depth.low and depth.high <= white and depth.dtype.kind != "i":
        trials.append(depth._replace(low=black, high=white))
    for trial in trials:
        if (
            as_bytes(data[::_TRIED_FIRST, None, None], trial) is not None
            and (drawn := as_bytes(values, trial)) is not None
        ):
            return (drawn, trial) if has_graphics(drawn) else None
    return None


def without_strays(values: NDArray[Any], data: NDArray[Any], depth: Depth) -> Depth:
    """A few hot pixels, or one far value for gaps, would take the range from all the others."""
    inner = data[(data > depth.low) & (data < depth.high)]
    if depth.is_tone_mapped or len(inner) < 2:
        return depth
    low, high = np.quantile(inner, (_TAIL, 1 - _TAIL))
    floor, ceiling = low - _FAR * (high - low), high + _FAR * (high - low)
    if depth.low == _CUSTOMARY_GAP:
        floor = max(floor, _CUSTOMARY_GAP + 0.5)
    if low == high or (floor <= depth.low and depth.high <= ceiling):
        return depth
    kept = values[(values >= floor) & (values <= ceiling) & ~gaps_in(values, depth.no_data)]
    low, high = max(float(kept.min()), depth.low), min(float(kept.max()), depth.high)
    return depth._replace(low=low, high=high)


def _with_a_curve(depth: Depth, data: NDArray[Any], grey: bool, request: Request) -> Depth:
    target = request.target
    is_for_numbers = target.psnr is not None or (target.quality or 0) > TOP_QUALITIES[0]
    if depth.transfer in HDR_NAMES:
        is_for_looks = request.model.manifest.effort_measure == "looks" and not is_for_numbers
        return depth._replace(power=_PQ_POWER) if depth.transfer == PQ and is_for_looks else depth
    data = data[(data > max(depth.low, 0)) & (data <= depth.high)]
    if not data.size or not (depth.transfer == LINEAR or depth.dtype.kind == "f"):
        return depth
    median, dark = float(np.median(data)), _DARK_GREY if grey else _DARK_COLOUR
    if depth.transfer != LINEAR and (median > dark * depth.high or depth.low < -median):
        return depth
    return _with_shadows_lifted(depth, median, data if is_for_numbers else None)


def _with_shadows_lifted(depth: Depth, median: float, data: NDArray[Any] | None) -> Depth:
    """The curve is the mildest that puts the median where a photograph has it.

    With `data`, it is none that would add much to the error of those values.
    """
    chosen, span = depth, depth.high - depth.low
    for power in _POWERS:
        trial = depth._replace(knee=median / _KNEES_IN_THE_MEDIAN, power=power)
        coding = to_signal(trial)
        if data is not None and span:
            slopes = (data + trial.knee) ** (1 - power) / span * coding.span / power
            if np.sqrt(np.mean(slopes**2)) > _STEEPEST:
                break
        chosen, is_lifted = trial, coding.of(median) >= _MEDIAN_SIGNAL
        if is_lifted and (power <= _LIGHT_POWER or depth.transfer != LINEAR):
            break
    return chosen


def _marked(
    values: NDArray[Any], alpha: Pixels | None, depth: Depth, coded: Depth
) -> NDArray[np.bool_] | None:
    """These samples are gaps, or are visible and outside the coded range."""
    marked = gaps_in(values, depth.no_data)
    if coded.low > depth.low or coded.high < depth.high:
        strays = (values < coded.low) | (values > coded.high)
        marked |= strays if alpha is None else strays & (alpha > 0)[..., None]
    return marked if marked.any() else None
