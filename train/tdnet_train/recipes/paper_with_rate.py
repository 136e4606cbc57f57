"""`--loss mse+rate`: the paper's network, layer and phases, with a rate term and with SOAP."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from torch import Tensor

from tdnet.errors import TDNetError
from tdnet_kernels.tiles import Truncation
from tdnet_train.entropy.bottleneck import Sent, through_paper_layer
from tdnet_train.entropy.priced_boundaries import priced_boundaries
from tdnet_train.entropy.rounding import Rounding, round_broadly
from tdnet_train.recipes.paper import FINAL_WEIGHT
from tdnet_train.recipes.rate_distortion import RateDistortionRecipe
from tdnet_train.recipes.schedule import Timetable
from tdnet_train.settings import TILE_PIXELS, RunSettings
from tdnet_train.trainable import Output, TrainableCodec


class PaperWithRateRecipe(RateDistortionRecipe):
    defaults: ClassVar[Mapping[str, Any]] = {
        "crop": TILE_PIXELS,
        "batch": 1,
        "learning_rate": 1e-3,
        "augment": False,
    }
    gpu_batch = 8
    losses = ("mse+rate",)
    timetable = Timetable(pretrain=0, decoder=0.05, longest_epoch=1)
    validation_steps = ()
    final_calibration_tiles = 48

    def round(self, latent: Tensor) -> Rounding:
        return round_broadly(latent)

    def curvature(self, codec: TrainableCodec, output: Output, steps: Tensor) -> Tensor:
        """As if the decoder were orthonormal, which also draws it towards being so."""
        return output.curvature.sum((1, 2, 3))

    def loss(
        self, codec: TrainableCodec, output: Output, pictures: Tensor, steps: Tensor, kind: str
    ) -> Tensor:
        """The coarse picture and the final one weigh as in Eq. (4)."""
        final = super().loss(codec, output, pictures, steps, "mse")
        coarse = super().loss(codec, output._replace(final=output.coarse), pictures, steps, "mse")
        return (coarse + FINAL_WEIGHT * final) / (1 + FINAL_WEIGHT)

    def full_rank_crops(self, batch: int) -> int:
        return 0

    def send(self, latent: Tensor, truncation: Truncation | None) -> Sent:
        if truncation is None:
            return super().send(latent, None)
        return through_paper_layer(latent, truncation)

    def boundaries(self, cores: Sequence[Tensor], truncation: Truncation) -> tuple[float, ...]:
        return priced_boundaries([core.cpu().numpy() for core in cores], truncation.chunks)

    def check(self, codec: TrainableCodec, run: RunSettings) -> None:
        super().check(codec, run)
        if codec.settings.layer != "paper" or not codec.settings.centred:
            raise TDNetError(
                "--loss mse+rate needs the paper's layer and a latent around zero; "
                "start a new run with --arch paper --layer paper."
            )
