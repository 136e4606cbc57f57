"""PQ and HLG stand for this light (ITU-R BT.2100). The white of paper is 1 (BT.2408)."""

import numpy as np

from tdnet.images.colour.spaces import Floats

WHITE_NITS = 203
_HLG_PEAK_NITS, _HLG_SYSTEM_GAMMA = 1000, 1.2


def pq_light(signal: Floats) -> Floats:
    m1, m2, c1, c2, c3 = 2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128
    power = signal ** (1 / m2)
    return 10_000 / WHITE_NITS * (np.maximum(power - c1, 0) / (c2 - c3 * power)) ** (1 / m1)


def hlg_scene(signal: Floats) -> Floats:
    """The scene's light is from 0 to 1, and a screen multiplies it by `hlg_gain`."""
    a, b, c = 0.17883277, 0.28466892, 0.55991073
    return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - c) / a) + b) / 12)


def hlg_gain(scene_luminance: Floats) -> Floats:
    return scene_luminance ** (_HLG_SYSTEM_GAMMA - 1) * (_HLG_PEAK_NITS / WHITE_NITS)
