"""The measures of a decoded picture, under the names that results give them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module, util
from typing import NamedTuple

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


def _in_torch(name: str, original: Pixels) -> Score:
    score: Score = getattr(import_module("tdnet_bench.metrics.in_torch"), name)(original)
    return score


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
        ssimulacra2.Ssimulacra2,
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
    "cvvdp": Measure("CVVDP", partial(_in_torch, "cvvdp"), "CVVDP (JOD)", smallest_side=8),
    "resnet": Measure(
        "ResNet",
        partial(_in_torch, "resnet"),
        "distance of ResNet-18's features (dB below 1)",
        _decibels_below_one,
        smallest_side=16,
    ),
}
_IN_TORCH = ("cvvdp", "resnet")  # these are taken only when they are asked for


def choose_measures(names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The measures named, or `all`, or else those that need no PyTorch; and why any is skipped."""
    wanted = [name.lower().replace("-", "_") for name in names]
    if unknown := [name for name in wanted if name not in (*MEASURES, "all")]:
        known = ", ".join(MEASURES)
        raise TDNetError(f"there is no measure {unknown[0]}; choose from {known} or all.")
    chosen = set(MEASURES) if "all" in wanted else set(wanted) or set(MEASURES) - set(_IN_TORCH)
    cures = {name: cure for name in MEASURES if name in chosen and (cure := _what_it_lacks(name))}
    if refused := [name for name in wanted if name in cures]:
        raise TDNetError(f"{refused[0]} is not installed; {cures[refused[0]]}.")
    skipped = {name: f"not installed; {cure}" for name, cure in cures.items()}
    return [name for name in MEASURES if name in chosen and name not in skipped], skipped


def _what_it_lacks(name: str) -> str | None:
    if name == "butteraugli" and butteraugli.program_digest() is None:
        return f"it needs {butteraugli.PROGRAM}, which Debian has in libjxl-devtools"
    if name in _IN_TORCH and not all(map(util.find_spec, ("torch", "safetensors"))):
        return 'it needs the extra "train", which brings PyTorch'
    return None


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
