"""This module shows PQ and HLG pictures in the standard range (ITU-R BT.2100 and BT.2408)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.images.colour.spaces import CICP_PRIMARIES, PQ, SRGB_CURVE, Cicp, Floats, to_xyz
from tdnet.images.pixels import Pixels, bands

_WHITE_NITS = 203  # of paper and of graphics, which is light 1 below
_HLG_PEAK_NITS, _HLG_SYSTEM_GAMMA = 1000, 1.2
_KNEE = 0.6  # light up to here is shown as it is
_BT2020 = 9
_LIGHT_STEPS = 1 << 14  # a fifth of a level each, where sRGB's curve is steepest


def tone_map(colours: NDArray[Any], bits: int, cicp: Cicp) -> Pixels:
    """Unsigned samples become 8 bits with sRGB's curve. The primaries stay."""
    signal = np.linspace(0, 1, 1 << bits)
    light_of = (_pq(signal) if cicp.transfer == PQ else _hlg_scene(signal)).astype(np.float32)
    luminance = to_xyz(CICP_PRIMARIES.get(cicp.primaries, CICP_PRIMARIES[_BT2020]))[1]
    weights = (luminance if colours.shape[2] == 3 else np.ones(1)).astype(np.float32)

    def displayed(rows: slice) -> NDArray[np.float32]:
        light: NDArray[np.float32] = light_of[colours[rows]]
        if cicp.transfer != PQ:
            gain = (light @ weights) ** (_HLG_SYSTEM_GAMMA - 1) * (_HLG_PEAK_NITS / _WHITE_NITS)
            light *= gain[..., None]
        return light

    peak = max(float(displayed(rows).max()) for rows in bands(colours))
    level_of = np.rint(255 * SRGB_CURVE.from_light(np.linspace(0, 1, _LIGHT_STEPS + 1)))
    shown = np.empty(colours.shape, np.uint8)
    for rows in bands(colours):
        light = displayed(rows)
        if peak > 1:  # one gain for the three channels keeps the hue
            brightest = np.maximum(light.max(axis=2, keepdims=True), _KNEE)
            light *= _shoulder(brightest, peak) / brightest
        shown[rows] = level_of[np.rint(np.minimum(light, 1) * _LIGHT_STEPS).astype(np.uint16)]
    return shown


def _shoulder(light: NDArray[Any], peak: float) -> NDArray[Any]:
    """This is Reinhard's extended curve from the knee on: no kink there, and 1 at the peak."""
    above, most = (light - _KNEE) / (1 - _KNEE), (peak - _KNEE) / (1 - _KNEE)
    return np.asarray(_KNEE + (1 - _KNEE) * above * (1 + above / most**2) / (1 + above))


def _pq(signal: Floats) -> Floats:
    m1, m2, c1, c2, c3 = 2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128
    power = signal ** (1 / m2)
    return 10_000 / _WHITE_NITS * (np.maximum(power - c1, 0) / (c2 - c3 * power)) ** (1 / m1)


def _hlg_scene(signal: Floats) -> Floats:
    a, b, c = 0.17883277, 0.28466892, 0.55991073
    return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - c) / a) + b) / 12)
