"""A target is what the user asked for, and a rate is what one file is coded at."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from tdnet.bitstream.depth import HDR_NAMES, Depth
from tdnet.bitstream.header import STEP_CODES_PER_OCTAVE, GroupHeader
from tdnet.errors import TDNetError
from tdnet.model.folder import Model
from tdnet.model.steps import step_code

DEFAULT_QUALITY = 70
TOP_QUALITIES = 95, 100  # over these, a deep picture's steps part from those of 8 bits
_FINER_AT_THE_TOP = round(1.9 * STEP_CODES_PER_OCTAVE)  # few symbols then pass their limit
_HDR_FINER = STEP_CODES_PER_OCTAVE // 2  # an HDR signal spans more light


class Rate(NamedTuple):
    step_code: int  # for the learned layer
    quality: float  # for the exact layer
    group: GroupHeader | None = None  # a group's file has no exact layer

    @classmethod
    def of_quality(cls, quality: float, model: Model) -> "Rate":
        return cls(model.quality_code(quality), quality)

    def step_code_for(self, depth: Depth | None) -> int:
        """A quality means a finer step in HDR, and near 100 in any deep picture."""
        if depth is None or self.group:
            return self.step_code
        finer = _HDR_FINER * (depth.transfer in HDR_NAMES), _FINER_AT_THE_TOP
        return self.step_code - round(np.interp(self.quality, TOP_QUALITIES, finer))


@dataclass(frozen=True)
class RateTarget:
    """At most one of these is given."""

    group: int | None = None
    quality: float | None = None
    bpp: float | None = None
    size: int | None = None  # bytes
    psnr: float | None = None  # dB
    lossless: bool = False

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if not given.pop("lossless"):
            self._check(given)
        elif given:
            raise TDNetError(f"lossless leaves no rate to set; drop it or {' and '.join(given)}.")

    @staticmethod
    def _check(given: dict[str, object]) -> None:
        if len(given) > 1:
            raise TDNetError(f"{' and '.join(given)} each set the rate; give only one of them.")
        for name, value in given.items():
            if name == "quality":
                check_quality(name, value)
            elif _finite(name, value) <= 0 and name != "group":
                raise TDNetError(f"{name} {value} is out of range; give more than 0.")

    def rate(self, model: Model) -> Rate | None:
        """There is none for a lossless file, or where only a search can find it."""
        if self.lossless or self.bpp or self.size or self.psnr:
            return None
        if self.quality is not None:
            return Rate.of_quality(self.quality, model)
        if self.group is None and model.manifest.tucker != "paper":  # trained for groups alone
            return Rate.of_quality(DEFAULT_QUALITY, model)
        number = 1 if self.group is None else self.group
        group = model.group(number)
        return Rate(step_code(group.step), 0, GroupHeader(int(number), group.ranks, group.chunks))


def check_quality(name: str, value: object) -> None:
    if not 0 <= _finite(name, value) <= 100:
        raise TDNetError(f"{name} {value} is out of range; give 0 to 100.")


def _finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise TDNetError(f"{name} is {value!r}; give a finite number.")
    return float(value)
