"""What the user asked for, and the step or group that it comes to."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Protocol

from tdnet.bitstream.header import GroupHeader
from tdnet.encoding.rate.forecast import Forecast
from tdnet.encoding.rate.search import StepRange, meet_psnr, meet_size
from tdnet.errors import TDNetError
from tdnet.model.folder import Model
from tdnet.model.steps import step_code

DEFAULT_QUALITY = 70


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

    def most_bytes(self, pixels: int) -> float:
        """Infinite if the target is not a size."""
        return self.size or (self.bpp or math.inf) * pixels / 8


def check_quality(name: str, value: object) -> None:
    if not 0 <= _finite(name, value) <= 100:
        raise TDNetError(f"{name} {value} is out of range; give 0 to 100.")


def _finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise TDNetError(f"{name} is {value!r}; give a finite number.")
    return float(value)


class EncodeAt(Protocol):
    def __call__(self, code: int, group: GroupHeader | None = None, /) -> bytes:
        """The whole file at this step code, at full rank unless a group is given."""


def meet_target(
    target: RateTarget,
    model: Model,
    make_forecast: Callable[[], Forecast],
    encode_at: EncodeAt,
    measure_psnr: Callable[[bytes], float],
) -> bytes:
    if target == RateTarget() and model.manifest.layer == "paper":  # trained for groups alone
        target = RateTarget(group=1)
    if target.group is not None:
        group = model.group(target.group)
        return encode_at(
            step_code(group.step), GroupHeader(int(target.group), group.ranks, group.chunks)
        )
    steps = StepRange(*map(model.quality_code, (100, 0)))
    if target.psnr is not None:
        return meet_psnr(encode_at, measure_psnr, make_forecast(), steps, target.psnr)
    if target.size is not None or target.bpp is not None:
        forecast = make_forecast()
        return meet_size(encode_at, forecast, steps, int(target.most_bytes(forecast.pixels)))
    quality = DEFAULT_QUALITY if target.quality is None else target.quality
    return encode_at(model.quality_code(quality))
