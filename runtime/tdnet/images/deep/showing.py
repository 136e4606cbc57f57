"""This module shows a deep picture on an ordinary screen (ITU-R BT.2100 and BT.2408 for HDR)."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.depth import HLG, LINEAR, PQ, Depth
from tdnet.images.colour.hdr import hlg_gain, hlg_scene, pq_light
from tdnet.images.colour.spaces import SRGB_CURVE
from tdnet.images.deep.values import gaps_in, signal_of, to_values
from tdnet.images.pixels import BYTES, Pixels, bands
from tdnet.images.planes import HostPlanes
from tdnet_kernels import _native

_SIGNAL_STEPS = 16 * 255  # so a signal that was a byte is looked up exactly
_LIGHT_STEPS = 1 << 14  # a fifth of a level each, where sRGB's curve is steepest
_BRIGHTEST = 1e9  # light, which single precision can still square


def write_shown(signal: Pixels, depth: Depth, out: Pixels) -> None:
    table, (levels, gains) = _table_of(depth), _light_tables()
    shown, nothing = out if out.flags.c_contiguous else np.empty(out.shape, BYTES), gains[:0]
    if depth.transfer == HLG:
        _native.write_shown(signal, table, gains, levels, table[-1] * hlg_gain(table[-1]), shown)
    elif depth.is_tone_mapped:
        _native.write_shown(signal, table, nothing, levels, table[-1], shown)
    else:
        _native.write_shown(signal, nothing, nothing, table, 1, shown)
    if shown is not out:
        HostPlanes(out).write(shown)


def shown_values(values: NDArray[Any], depth: Depth) -> Pixels:
    """They are shaped (height, width, planes), and may have gaps."""
    shown = np.empty(values.shape, BYTES)
    if depth.transfer == LINEAR:  # a table of evenly spaced light would be too coarse in the dark
        depth = depth._replace(knee=0, power=0.25)
    for rows in bands(values):
        if depth.is_tone_mapped:
            write_shown(signal_of(values[rows], depth), depth, shown[rows])
        else:
            shown[rows] = _levels(values[rows], depth)
        gaps = gaps_in(values[rows], depth.no_data)
        shown[rows][gaps] = shown_marks(values[rows][gaps], depth, shown[rows][gaps])
    return shown


def shown_marks(values: NDArray[Any], depth: Depth, below: Pixels) -> Pixels:
    """In a picture that is tone-mapped, marks that are no gaps leave the levels `below` them."""
    gaps = gaps_in(values, depth.no_data)
    levels = np.where(gaps & ~np.isposinf(values), np.uint8(0), _levels(values, depth))
    return np.where(gaps, levels, below) if depth.is_tone_mapped else levels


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
    values = to_values(depth).of(np.linspace(0, 1, _SIGNAL_STEPS + 1))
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
