"""What the training loop asks of a training method."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from tdnet.bitstream.tiling import STRIDE
from tdnet.errors import TDNetError
from tdnet_kernels.tiles import Truncation, block_side
from tdnet_kernels.tucker.lloyd import chunk_boundaries, lloyd_boundaries
from tdnet_train.entropy.bottleneck import Sent
from tdnet_train.recipes.distortion import MS_SSIM_LEAST_CROP
from tdnet_train.recipes.schedule import Schedule, Timetable
from tdnet_train.recipes.soap import Soap
from tdnet_train.settings import TILE_PIXELS, Budget, ModelSettings, RunSettings
from tdnet_train.trainable import Output, TrainableCodec

_LARGE_CARD = 30 << 30  # bytes
_LEARNING_RATE_POWER = 0.2  # of the batch
_FINE_TUNING_FACTOR = 0.15


class Recipe(ABC):
    defaults: ClassVar[Mapping[str, Any]]  # of RunSettings
    gpu_batch: ClassVar[int]  # it fills a large card
    default_budget: ClassVar[Budget]
    timetable: ClassVar[Timetable]
    losses: ClassVar[tuple[str, ...]] = ("mse", "ms-ssim")
    gradient_limit: ClassVar[float]
    validation_steps: ClassVar[tuple[float, ...]]  # at full rank; the groups are scored besides
    final_calibration_tiles: ClassVar[int]  # whose symbols set CABAC's start states

    def defaults_on(self, device: torch.device, fine_tunes: bool) -> dict[str, Any]:
        """A GPU takes a larger batch, and with it larger updates. A trained model needs smaller."""
        defaults = dict(self.defaults)
        if device.type == "cuda":
            large = torch.cuda.get_device_properties(device).total_memory >= _LARGE_CARD
            defaults["batch"] = max(self.gpu_batch // (1 if large else 4), defaults["batch"])
        growth = (defaults["batch"] / self.defaults["batch"]) ** _LEARNING_RATE_POWER
        rate = defaults["learning_rate"] * growth * (_FINE_TUNING_FACTOR if fine_tunes else 1)
        return defaults | {"learning_rate": float(f"{rate:.2g}")}

    def equipped(self, loss: str, vgg: Path | None, device: torch.device) -> "Recipe":
        """This recipe with any network that its loss needs, which may have to be fetched."""
        return self

    @abstractmethod
    def optimiser(self, codec: TrainableCodec) -> Soap:
        """Its parameter groups are the network's, then the context model's."""

    @abstractmethod
    def learning_rates(self, run: RunSettings, schedule: Schedule) -> tuple[float, float]:
        """For those two groups, now."""

    @abstractmethod
    def full_rank_crops(self, batch: int) -> int:
        """How many crops of a batch go round the layer while the others pass through it."""

    @abstractmethod
    def send(self, latent: Tensor, truncation: Truncation | None) -> Sent: ...

    @abstractmethod
    def loss(
        self, codec: TrainableCodec, output: Output, pictures: Tensor, steps: Tensor, kind: str
    ) -> Tensor:
        """For each crop."""

    def objective(self, loss: Tensor, output: Output) -> Tensor:
        """What the optimiser lowers, given the batch's mean loss."""
        return loss

    def start_from(self, source: TrainableCodec, settings: ModelSettings) -> TrainableCodec | None:
        """A model of this recipe's network made from one of another, if that can be done."""
        return None

    def latents(
        self, codec: TrainableCodec, picture: Tensor, steps: Iterable[float]
    ) -> Iterator[Tensor]:
        """One picture's latent at each step."""
        for step in steps:
            yield codec.network.encode(picture[None], picture.new_full((1, 1, 1, 1), step))

    def boundaries(self, cores: Sequence[Tensor], truncation: Truncation) -> tuple[float, ...]:
        """Algorithm 1, line 8, from the magnitudes in each of some cores."""
        if truncation.revision == 1:  # a stored run goes on with one level a chunk
            return lloyd_boundaries(self.lloyd_samples(cores).cpu().numpy(), truncation.chunks)
        return chunk_boundaries(_pooled(cores).cpu().numpy(), truncation.chunks)

    def lloyd_samples(self, cores: Sequence[Tensor]) -> Tensor:
        """From each core's magnitudes, those to which the layer's revision 1 fits its chunks."""
        return _pooled(cores)

    def check(self, codec: TrainableCodec, run: RunSettings) -> None:
        model = codec.settings
        if run.loss not in self.losses:
            raise TDNetError(
                f"--loss {run.loss} does not suit the {model.arch} network; "
                f"give {' or '.join(self.losses)}, or another --arch."
            )
        multiple = STRIDE * block_side(codec.network.mean_planes)
        if run.crop % multiple or not multiple <= run.crop <= TILE_PIXELS:
            raise TDNetError(
                f"--crop {run.crop} does not suit the {model.arch} network; "
                f"give a multiple of {multiple}, up to {TILE_PIXELS}."
            )
        if run.loss == "ms-ssim" and run.crop < MS_SSIM_LEAST_CROP:
            least = -(-MS_SSIM_LEAST_CROP // multiple) * multiple
            raise TDNetError(f"--crop {run.crop} is too small for MS-SSIM; give {least} or more.")
        for number in run.training_groups:
            if not 1 <= number <= len(model.groups):
                raise TDNetError(
                    f"there is no group {number} to train on; pick from 1 to {len(model.groups)}."
                )


def _pooled(cores: Sequence[Tensor]) -> Tensor:
    return torch.cat([*cores, cores[0].new_zeros(1)])  # a flat picture's core is empty


def parameter_groups(codec: TrainableCodec) -> list[Iterator[Tensor]]:
    return [part.parameters() for part in (codec.network, codec.bits)]
