"""What the recipes with a rate term share: bits plus priced error, at a step for each crop."""

from abc import abstractmethod
from typing import ClassVar

from torch import Tensor

from tdnet.model.steps import SQUARED_STEPS_PER_BIT
from tdnet_kernels.tiles import Truncation
from tdnet_train.entropy.bottleneck import Sent, at_full_rank, through_layer
from tdnet_train.entropy.rounding import Rounding
from tdnet_train.networks.lapped import PLANES
from tdnet_train.recipes.base import Recipe, parameter_groups
from tdnet_train.recipes.distortion import MSE_PER_MS_SSIM, distortion
from tdnet_train.recipes.schedule import SHORT_EPOCH, Schedule, Timetable
from tdnet_train.recipes.soap import Soap
from tdnet_train.settings import Budget, RunSettings
from tdnet_train.trainable import Output, TrainableCodec

# Savings count in per cent, so a coarse step's few bits weigh more: by (step / typical)^power.
_TYPICAL_STEP, _WEIGHT_POWER = 0.2, 0.6
_CONTEXT_LEARNING_FACTOR = 2.5
_WARM_UP_ITERATIONS = 100
_DECAY_SHARE = 0.7  # the learning rate falls to zero over this much of the budget


class RateDistortionRecipe(Recipe):
    gpu_batch = 128
    default_budget = Budget(iterations=50_000)
    timetable = Timetable(pretrain=0.9, decoder=0.01, longest_epoch=SHORT_EPOCH)
    gradient_limit = 3
    validation_steps: ClassVar[tuple[float, ...]] = (0.035, 0.07, 0.13, 0.24, 0.45, 0.8)
    final_calibration_tiles = 300

    @abstractmethod
    def round(self, latent: Tensor) -> Rounding: ...

    @abstractmethod
    def curvature(self, codec: TrainableCodec, output: Output, steps: Tensor) -> Tensor:
        """The output's curvature, summed over each crop."""

    def error_bits(self, decoded: Tensor, pictures: Tensor, steps: Tensor, kind: str) -> Tensor:
        """What each crop's error is worth, in bits a pixel."""
        error = distortion(decoded, pictures, kind)
        return mse_bits(error if kind == "mse" else MSE_PER_MS_SSIM * error, steps)

    def loss(
        self, codec: TrainableCodec, output: Output, pictures: Tensor, steps: Tensor, kind: str
    ) -> Tensor:
        pixels = pictures[0, 0].numel()
        curvature = self.curvature(codec, output, steps) / (pixels * SQUARED_STEPS_PER_BIT)
        cost = output.bpp + self.error_bits(output.final, pictures, steps, kind) + curvature
        weighted: Tensor = cost * (steps / _TYPICAL_STEP) ** _WEIGHT_POWER
        return weighted

    def optimiser(self, codec: TrainableCodec) -> Soap:
        return Soap(parameter_groups(codec), betas=(0.95, 0.98))

    def learning_rates(self, run: RunSettings, schedule: Schedule) -> tuple[float, float]:
        warm_up: float = _WARM_UP_ITERATIONS
        if schedule.budget.iterations:
            warm_up = min(warm_up, schedule.budget.iterations / 10)
        rising = (schedule.position.iteration + 1) / warm_up
        now = run.learning_rate * min(1, rising, (1 - schedule.used) / _DECAY_SHARE)
        return now, _CONTEXT_LEARNING_FACTOR * now

    def full_rank_crops(self, batch: int) -> int:
        """Half, so that full rank loses nothing to the groups."""
        return batch // 2

    def send(self, latent: Tensor, truncation: Truncation | None) -> Sent:
        """Passed straight through the layer, a gradient would carry distortion and no rate.

        So there is none, and the encoder learns from the crops at full rank.
        """
        if truncation is None:
            return at_full_rank(self.round(latent))
        return through_layer(latent, truncation)


def mse_bits(mse: Tensor, steps: Tensor) -> Tensor:
    """An MSE over the three colours, as bits a pixel."""
    bits: Tensor = PLANES * mse / (SQUARED_STEPS_PER_BIT * steps**2)
    return bits
