"""The light network's method, which by default aims at how pictures look."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from tdnet.model.steps import ssimulacra_price
from tdnet_train.entropy.rounding import Rounding, round_narrowly
from tdnet_train.fusion import fused
from tdnet_train.networks.compact import CompactNetwork
from tdnet_train.networks.light import LightNetwork
from tdnet_train.recipes.distortion import MSE_PER_MS_SSIM, distortion
from tdnet_train.recipes.perception import perceived_errors
from tdnet_train.recipes.rate_distortion import RateDistortionRecipe, mse_bits
from tdnet_train.settings import ModelSettings
from tdnet_train.trainable import Output, TrainableCodec

# The looks loss prices each of three errors as if it were the only one, and takes these shares.
# SSIMULACRA 2 hardly sees the finest scale: with much less MSE, training gives fine detail away.
_MSE_SHARE, _MS_SSIM_SHARE, _SSIMULACRA_SHARE = 0.30, 0.12, 0.38
_BLOTCH_WEIGHT, _FADING_WEIGHT = 0.9, 0.9  # on top of those, at the price of MSE
_RAGGEDNESS_WEIGHT = 8  # likewise
# In squared steps. With this value the gradients of the step map and of the dead zone agree best
# with finite differences of the real loss.
_CURVATURE = 0.7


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

    def round(self, latent: Tensor) -> Rounding:
        return round_narrowly(latent)

    def curvature(self, codec: TrainableCodec, output: Output, steps: Tensor) -> Tensor:
        """All symbols count alike: the step map's job is to make their errors equally costly."""
        return _CURVATURE * output.curvature.sum((1, 2, 3))

    def error_bits(self, decoded: Tensor, pictures: Tensor, steps: Tensor, kind: str) -> Tensor:
        decoded = _without_overshoot(decoded, pictures)
        if kind != "looks":
            return super().error_bits(decoded, pictures, steps, kind)
        ssimulacra, ms_ssim, blotches, fading, raggedness = perceived_errors(decoded, pictures)
        mse = _MSE_SHARE * distortion(decoded, pictures, "mse")
        mse = mse + _MS_SSIM_SHARE * MSE_PER_MS_SSIM * ms_ssim
        mse = mse + _BLOTCH_WEIGHT * blotches + _FADING_WEIGHT * fading
        mse = mse + _RAGGEDNESS_WEIGHT * raggedness
        return mse_bits(mse, steps) + _SSIMULACRA_SHARE * ssimulacra_price(steps) * ssimulacra

    def start_from(self, source: TrainableCodec, settings: ModelSettings) -> TrainableCodec | None:
        if source.settings.arch != "compact":
            return None
        codec = TrainableCodec(settings)
        cast(LightNetwork, codec.network).take_from(cast(CompactNetwork, source.network))
        for ours, theirs in zip(codec.bits.children(), source.bits.children(), strict=True):
            ours.take_from(theirs)  # type: ignore[operator]
        return codec
