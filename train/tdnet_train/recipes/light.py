"""The light network's method, which by default aims at how pictures look."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from tdnet_train.entropy.rounding import Rounding, round_narrowly
from tdnet_train.fusion import fused
from tdnet_train.measures.texture import TextureMeasure
from tdnet_train.networks.compact import CompactNetwork
from tdnet_train.networks.light import LightNetwork
from tdnet_train.recipes.base import Recipe
from tdnet_train.recipes.looks import looks_bits
from tdnet_train.recipes.rate_distortion import RateDistortionRecipe
from tdnet_train.settings import ModelSettings
from tdnet_train.trainable import Output, TrainableCodec

# In squared steps. Finite differences of the looks loss give about 1, but runs do better with less.
_CURVATURE = 0.55


@fused
def _without_overshoot(decoded: Tensor, pictures: Tensor) -> Tensor:
    """What overshoots pure white or black is clipped, and is no error."""
    overshoots = ((pictures == 1) & (decoded > 1)) | ((pictures == 0) & (decoded < 0))
    return torch.where(overshoots, pictures, decoded)


class LightRecipe(RateDistortionRecipe):
    defaults: ClassVar[Mapping[str, Any]] = {
        "crop": 128,
        "batch": 8,
        "learning_rate": 2e-3,
        "augment": True,
        "loss": "looks",
    }
    losses = ("looks", "mse", "ms-ssim")

    def __init__(self, texture: TextureMeasure | None = None) -> None:
        self._texture = texture

    def equipped(self, loss: str, vgg: Path | None, device: torch.device) -> Recipe:
        return LightRecipe(TextureMeasure.load(vgg, device)) if loss == "looks" else self

    def round(self, latent: Tensor) -> Rounding:
        return round_narrowly(latent)

    def curvature(self, codec: TrainableCodec, output: Output, steps: Tensor) -> Tensor:
        """All symbols count alike: the step map's job is to make their errors equally costly."""
        return _CURVATURE * output.curvature.sum((1, 2, 3))

    def error_bits(self, decoded: Tensor, pictures: Tensor, steps: Tensor, kind: str) -> Tensor:
        decoded = _without_overshoot(decoded, pictures)
        if kind != "looks":
            return super().error_bits(decoded, pictures, steps, kind)
        assert self._texture is not None, "call `equipped` first"
        return looks_bits(decoded, pictures, steps, self._texture)

    def start_from(self, source: TrainableCodec, settings: ModelSettings) -> TrainableCodec | None:
        if source.settings.arch != "compact":
            return None
        codec = TrainableCodec(settings)
        cast(LightNetwork, codec.network).take_from(cast(CompactNetwork, source.network))
        for ours, theirs in zip(codec.bits.children(), source.bits.children(), strict=True):
            ours.take_from(theirs)  # type: ignore[operator]
        return codec
