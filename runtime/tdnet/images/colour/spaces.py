"""A colour space is primaries and a curve, or the code points of ITU-T H.273 (CICP)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.depth import LINEAR, UNSPECIFIED

Floats = NDArray[np.float64]


class Primaries(NamedTuple):
    """Each is a CIE x and y."""

    white: tuple[float, float]
    red: tuple[float, float]
    green: tuple[float, float]
    blue: tuple[float, float]

    def is_near(self, other: "Primaries") -> bool:
        return np.allclose(self, other, atol=0.002)


class Curve(NamedTuple):
    """This is ICC's parametric curve: light = (a v + b)^gamma from `knee` on, `slope` v below."""

    gamma: float
    a: float = 1.0
    b: float = 0.0
    slope: float = 0.0
    knee: float = 0.0

    def to_light(self, values: Floats) -> Floats:
        return np.where(
            values < self.knee, self.slope * values, (self.a * values + self.b) ** self.gamma
        )

    def from_light(self, light: Floats) -> Floats:
        curved = (light ** (1 / self.gamma) - self.b) / self.a
        return np.where(light < self.slope * self.knee, light / (self.slope or 1), curved)


class Cicp(NamedTuple):
    primaries: int
    transfer: int
    full_range: bool = True


_D65, _ILLUMINANT_C = (0.3127, 0.3290), (0.310, 0.316)
_P3 = ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060))
_SMPTE_170 = Primaries(_D65, (0.630, 0.340), (0.310, 0.595), (0.155, 0.070))
SRGB_PRIMARIES = Primaries(_D65, (0.640, 0.330), (0.300, 0.600), (0.150, 0.060))
ADOBE_PRIMARIES = SRGB_PRIMARIES._replace(green=(0.210, 0.710))
SRGB_CURVE = Curve(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
ADOBE_CURVE = Curve(563 / 256)
_BT709_CURVE = Curve(1 / 0.45, 1 / 1.099, 0.099 / 1.099, 1 / 4.5, 0.081)

SRGB_TRANSFER = 13
CICP_PRIMARIES = {
    1: SRGB_PRIMARIES,
    UNSPECIFIED: SRGB_PRIMARIES,
    4: Primaries(_ILLUMINANT_C, (0.67, 0.33), (0.21, 0.71), (0.14, 0.08)),
    5: SRGB_PRIMARIES._replace(green=(0.29, 0.60)),
    6: _SMPTE_170,
    7: _SMPTE_170,
    8: Primaries(_ILLUMINANT_C, (0.681, 0.319), (0.243, 0.692), (0.145, 0.049)),
    9: Primaries(_D65, (0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),
    10: Primaries((1 / 3, 1 / 3), (1.0, 0.0), (0.0, 1.0), (0.0, 0.0)),
    11: Primaries((0.314, 0.351), *_P3),
    12: Primaries(_D65, *_P3),
    22: Primaries(_D65, (0.630, 0.340), (0.295, 0.605), (0.155, 0.077)),
}
_LEVELS = np.linspace(0, 1, 256)
# The two logarithmic ones fit no parametric curve, so they are the light of each level.
CICP_CURVES: dict[int, Curve | Floats] = {
    **dict.fromkeys((1, 6, 11, 12, 14, 15), _BT709_CURVE),
    **dict.fromkeys((UNSPECIFIED, SRGB_TRANSFER), SRGB_CURVE),
    4: Curve(2.2),
    5: Curve(2.8),
    7: Curve(1 / 0.45, 1 / 1.1115, 0.1115 / 1.1115, 1 / 4, 0.0913),
    LINEAR: Curve(1.0),
    9: 10 ** (2 * (_LEVELS - 1)) * (_LEVELS > 0),
    10: 10 ** (2.5 * (_LEVELS - 1)) * (_LEVELS > 0),
    17: Curve(2.6, (52.37 / 48) ** (1 / 2.6)),
}


def to_xyz(primaries: Primaries) -> Floats:
    """The 3 x 3 matrix takes linear RGB, and puts white at Y = 1."""
    white, *corners = (np.array([x, y, 1 - x - y]) for x, y in primaries)
    columns = np.stack(corners, axis=1)
    return np.asarray(columns * np.linalg.solve(columns, white / white[1]))
