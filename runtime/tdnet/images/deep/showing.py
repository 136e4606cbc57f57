"""This module shows a deep picture on an ordinary screen (ITU-R BT.2100 and BT.2408 for HDR)."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.depth import HLG, LINEAR, PQ, Depth
from tdnet.images.colour.hdr import hlg_gain, hlg_scene, pq_light
from tdnet.images.colour.spaces import SRGB_CURVE
from tdnet.images.deep.values import gaps_in, signal_of, unrounded_values
from tdnet.images.pixels import BYTES, Pixels, bands
from tdnet_kernels import _native

_SIGNAL_STEPS = 16 * 255  # so a signal that was a byte is looked up exactly
_LIGHT_STEPS = 1 << 14  # a fifth of a level each, where sRGB's curve is steepest
_BRIGHTEST = 1e9  # light, which single precision can still square


def shown_signal(signal: Pixels, depth: Depth) -> Pixels:
    shown, table = np.empty(signal.shape, BYTES), _table_of(depth)
    if not depth.is_tone_mapped:
        _native.write_looked_up(signal, table, shown)
        return shown
    levels, gains = _light_tables()
    peak = table[-1] * hlg_gain(table[-1]) if depth.transfer == HLG else table[-1]
    gains = gains if depth.transfer == HLG else gains[:0]
    _native.write_tone_mapped(signal, table, gains, levels, float(peak), shown)
    return shown


def shown_values(values: NDArray[Any], depth: Depth) -> Pixels:
    """They are shaped (height, width, planes), and may have gaps."""
    shown = np.empty(values.shape, BYTES)
    if depth.transfer == LINEAR:  # a table of evenly spaced light would be too coarse in the dark
        depth = depth._replace(knee=0, power=0.25)
    for rows in bands(values):
        if depth.is_tone_mapped:
            shown[rows] = shown_signal(signal_of(values[rows], depth), depth)
        else:
            shown[rows] = _levels(values[rows], depth)
        gaps = gaps_in(values[rows], depth.no_data)
        shown[rows][gaps] = shown_marks(values[rows][gaps], depth)
    return shown


def shown_marks(values: NDArray[Any], depth: Depth) -> Pixels:
    is_blank = gaps_in(values, depth.no_data) & ~np.isposinf(values)
    return np.where(is_blank, np.uint8(0), _levels(values, depth))


def _share(values: NDArray[Any], depth: Depth) -> NDArray[np.float64]:
    """Black is 0 and white is 1."""
    with np.errstate(over="ignore", invalid="ignore"):
        shares = (values.astype(float) - depth.black) / (depth.white - depth.black)
    return np.asarray(np.nan_to_num(shares))


def _levels(values: NDArray[Any], depth: Depth) -> Pixels:
    return np.asarray(np.rint(255 * _share(values, depth).clip(0, 1)), BYTES)


@lru_cache(maxsize=4)  # for a picture's bands
def _table_of(depth: Depth) -> NDArray[Any]:
    """It has the light of evenly spaced signals, or their levels if there is no tone mapping."""
    values = unrounded_values(np.linspace(0, 1, _SIGNAL_STEPS + 1), depth)
    if not depth.is_tone_mapped:
        return _levels(values, depth)
    light = _share(values, depth).clip(0, _BRIGHTEST if depth.transfer == LINEAR else 1)
    if depth.transfer != LINEAR:
        light = pq_light(light) if depth.transfer == PQ else hlg_scene(light)
    return light.astype(np.float32)


@cache
def _light_tables() -> tuple[Pixels, NDArray[np.float32]]:
    light = np.linspace(0, 1, _LIGHT_STEPS + 1)
    levels = np.rint(255 * SRGB_CURVE.from_light(light))
    return levels.astype(BYTES), hlg_gain(light).astype(np.float32)
