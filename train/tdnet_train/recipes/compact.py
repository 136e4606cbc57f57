"""The compact network's method, which aims at PSNR."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import torch.nn.functional as F
from torch import Tensor

from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.entropy.rounding import Rounding, round_broadly
from tdnet_train.networks.compact import CompactNetwork
from tdnet_train.networks.lapped import PLANES
from tdnet_train.recipes.rate_distortion import RateDistortionRecipe
from tdnet_train.trainable import Output, TrainableCodec


class CompactRecipe(RateDistortionRecipe):
    defaults: ClassVar[Mapping[str, Any]] = {
        "crop": 128,
        "batch": 8,
        "learning_rate": 2.5e-3,
        "augment": True,
        "loss": "mse",
    }

    def round(self, latent: Tensor) -> Rounding:
        return round_broadly(latent)

    def curvature(self, codec: TrainableCodec, output: Output, steps: Tensor) -> Tensor:
        """Each symbol's counts by the energy of its filter."""
        network = cast(CompactNetwork, codec.network)
        energies, mean_energies = network.symbol_energies(steps.view(-1, 1, 1, 1))
        means = F.pixel_unshuffle(output.curvature[:, :PLANES], MEAN_BLOCK) * mean_energies
        return (output.curvature * energies)[:, PLANES:].sum((1, 2, 3)) + means.sum((1, 2, 3))
