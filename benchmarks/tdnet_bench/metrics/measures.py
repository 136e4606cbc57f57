"""The measures of a decoded picture, under the names that results give them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.metrics import ssimulacra2
from tdnet.metrics.psnr import psnr
from tdnet_bench.metrics import butteraugli, ms_ssim

Score = Callable[[Pixels], float]


class Measure(NamedTuple):
    title: str
    against: Callable[[Pixels], Score]  # given the original
    axis_label: str
    # The scale on which curves are compared and drawn. It rises with quality.
    axis: Callable[[float], float] = float
    smallest_side: int = 1
    # Raise it when the measure's values change, so that no stored score is used again.
    revision: int = 1


def _decibels_below_one(power: float) -> float:
    return -10 * math.log10(power) if power > 0 else math.inf


def _quick_blur(plane: ssimulacra2.Plane) -> ssimulacra2.Plane:
    window = ssimulacra2.WINDOW
    return np.asarray(cv2.sepFilter2D(plane, -1, window, window, borderType=cv2.BORDER_CONSTANT))


MEASURES = {
    "psnr": Measure("PSNR", lambda original: partial(psnr, original), "RGB PSNR (dB)"),
    "ms_ssim": Measure(
        "MS-SSIM",
        ms_ssim.MsSsim,
        "MS-SSIM (dB)",
        lambda similarity: _decibels_below_one(1 - similarity),
        ms_ssim.SMALLEST_SIDE,
    ),
    "ssimulacra2": Measure(
        "SSIMULACRA 2",
        partial(ssimulacra2.Ssimulacra2, blur=_quick_blur),
        "SSIMULACRA 2",
        smallest_side=ssimulacra2.SMALLEST_SIDE,
    ),
    "butteraugli": Measure(
        "butteraugli",
        lambda original: partial(butteraugli.butteraugli, original),
        "butteraugli's 3-norm (dB below 1)",
        lambda distance: _decibels_below_one(distance**2),
        butteraugli.SMALLEST_SIDE,
    ),
}


def choose_measures(names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The measures named, or else all that work here and the reason for any that does not."""
    wanted = [name.lower().replace("-", "_") for name in names]
    if unknown := [name for name in wanted if name not in MEASURES]:
        raise TDNetError(f"there is no measure {unknown[0]}; choose from {', '.join(MEASURES)}.")
    skipped = {}
    if (not wanted or "butteraugli" in wanted) and butteraugli.program_digest() is None:
        cure = f"it needs {butteraugli.PROGRAM}, which Debian has in libjxl-devtools"
        if wanted:
            raise TDNetError(f"butteraugli is not installed; {cure}.")
        skipped["butteraugli"] = f"not installed; {cure}"
    chosen = set(wanted or MEASURES) - set(skipped)
    return [name for name in MEASURES if name in chosen], skipped


def version_of(name: str) -> object:
    """What a score depends on, besides the two pictures."""
    program = butteraugli.program_digest() if name == "butteraugli" else None
    return name, MEASURES[name].revision, program


class Scorer:
    """Scores decoded pictures against one original. A measure is prepared when first asked for."""

    def __init__(self, original: Pixels) -> None:
        self._original = original
        self._prepared: dict[str, Score] = {}

    def score(self, name: str, decoded: Pixels) -> float | None:
        """None if the picture is too small for the measure."""
        if min(self._original.shape[:2]) < MEASURES[name].smallest_side:
            return None
        if name not in self._prepared:
            self._prepared[name] = MEASURES[name].against(self._original)
        return self._prepared[name](decoded)
