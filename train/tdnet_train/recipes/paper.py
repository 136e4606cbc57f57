"""The paper's method (Sections V and VI-A): distortion alone, Adam, and ranks that set the rate."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from tdnet_kernels.tiles import Truncation
from tdnet_train.entropy.bottleneck import Sent, through_layer
from tdnet_train.entropy.rounding import Rounding
from tdnet_train.recipes.base import Recipe, parameter_groups
from tdnet_train.recipes.distortion import distortion
from tdnet_train.recipes.schedule import Schedule, Timetable
from tdnet_train.recipes.soap import Soap
from tdnet_train.settings import TILE_PIXELS, Budget, RunSettings
from tdnet_train.trainable import Output, TrainableCodec

FINAL_WEIGHT = 0.4  # the lambda of Eqs. (3) and (4)
_SLOWDOWN = 0.1  # from 1e-4 to 1e-5, for good
_SLOW_FROM = 0.8  # of a budget, which leaves no time to wait for the error to stop falling
_CONTEXT_LEARNING_RATE = 3e-3


class PaperRecipe(Recipe):
    defaults: ClassVar[Mapping[str, Any]] = {
        "crop": TILE_PIXELS,
        "batch": 7,
        "learning_rate": 1e-4,
        "augment": False,
        "loss": "mse",
    }
    gpu_batch = 7
    default_budget = Budget()
    timetable = Timetable(pretrain=0.4, decoder=0.15)
    gradient_limit = math.inf
    validation_steps = ()
    final_calibration_tiles = 12

    def optimiser(self, codec: TrainableCodec) -> Soap:
        return Soap(parameter_groups(codec), betas=(0.9, 0.999), rotates=False)  # Adam

    def learning_rates(self, run: RunSettings, schedule: Schedule) -> tuple[float, float]:
        factor = _SLOWDOWN if schedule.position.slowed or schedule.used >= _SLOW_FROM else 1
        return factor * run.learning_rate, factor * _CONTEXT_LEARNING_RATE

    def full_rank_crops(self, batch: int) -> int:
        return 0

    def send(self, latent: Tensor, truncation: Truncation | None) -> Sent:
        if truncation is None:  # pre-training has no quantizer at all
            return Sent(Rounding.fixed(latent.detach().round()), torch.ones_like(latent), latent)
        sent = through_layer(latent, truncation)
        # Eq. (6): the gradient passes straight through the layer.
        return sent._replace(received=sent.received + (latent - latent.detach()))

    def loss(
        self, codec: TrainableCodec, output: Output, pictures: Tensor, steps: Tensor, kind: str
    ) -> Tensor:
        """Eq. (4) for MSE; Eq. (3), but for a constant, for MS-SSIM."""
        coarse = distortion(output.coarse, pictures, kind)
        return coarse + FINAL_WEIGHT * distortion(output.final, pictures, kind)

    def objective(self, loss: Tensor, output: Output) -> Tensor:
        """The context model is fitted on the side: its gradient reaches nothing else."""
        return loss + output.bpp.mean()

    def latents(
        self, codec: TrainableCodec, picture: Tensor, steps: Iterable[float]
    ) -> Iterator[Tensor]:
        (unit,) = super().latents(codec, picture, [1])  # the costly encoder does not see the step
        return (unit / step for step in steps)

    def lloyd_samples(self, cores: Sequence[Tensor]) -> Tensor:
        """The sigmoid's mean gives each core one huge value, whose size follows the tile's.

        Unclipped, each size of tile would take a chunk for that one value.
        """
        peaks = [float(core.max()) for core in cores if len(core)]
        return super().lloyd_samples(cores).clamp(max=min(peaks, default=0))
