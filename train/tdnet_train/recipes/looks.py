"""The looks loss: what a crop's errors are worth in bits a pixel.

Each error is priced as if it were the only one, and takes a share. Any one of them alone can be
lowered in ways that the eye dislikes; VGG's statistics, for one, are content with hatching.
"""

from typing import NamedTuple

from torch import Tensor

from tdnet.model.steps import ssimulacra_price
from tdnet_train.measures.cvvdp import cvvdp_error
from tdnet_train.measures.structure import added_detail, perceived_errors
from tdnet_train.measures.texture import TextureMeasure
from tdnet_train.recipes.distortion import distortion
from tdnet_train.recipes.rate_distortion import mse_bits


class _Price(NamedTuple):
    """A trained model's own slope of bits against an error is factor x step^power."""

    share: float
    factor: float
    power: float

    def bits(self, error: Tensor, steps: Tensor) -> Tensor:
        return self.share * self.factor * steps**self.power * error


_CVVDP = _Price(0.48, 0.0352, -1.77)
_STATISTICS = _Price(0.4, 0.0429, -2.09)
_IN_PLACE = _Price(0.3, 0.0868, -1.51)
_SSIMULACRA_SHARE, _MSE_SHARE = 0.16, 0.02
_RAGGEDNESS_WEIGHT, _SPECKLE_WEIGHT = 1.5, 25  # on top of those, at the price of MSE
_INVENTED_PRICE, _RIPPLE_PRICE = 700, 4000  # over the step: there is about as much at any step
_MIDDLE_STEP = 0.17  # quality 50


def _priced_steps(steps: Tensor) -> Tensor:
    """The prices alone spend more on middling steps. This is fitted to keep the scale of `-q`."""
    offset = (steps / _MIDDLE_STEP).log()
    return steps * (0.157 - 0.052 * offset - 0.0955 * offset.square()).exp()


def looks_bits(decoded: Tensor, pictures: Tensor, steps: Tensor, texture: TextureMeasure) -> Tensor:
    steps = _priced_steps(steps)
    visible = decoded + (decoded.clamp(0, 1) - decoded).detach()
    ssimulacra, raggedness = perceived_errors(visible, pictures)
    statistics, in_place = texture(visible, pictures)
    speckle, invented, ripple = added_detail(visible, pictures)
    mse = _MSE_SHARE * distortion(decoded, pictures, "mse")
    mse = mse + _RAGGEDNESS_WEIGHT * raggedness + _SPECKLE_WEIGHT * speckle
    return (
        mse_bits(mse, steps)
        + _SSIMULACRA_SHARE * ssimulacra_price(steps) * ssimulacra
        + _CVVDP.bits(cvvdp_error(visible, pictures), steps)
        + _STATISTICS.bits(statistics, steps)
        + _IN_PLACE.bits(in_place, steps)
        + (_INVENTED_PRICE * invented + _RIPPLE_PRICE * ripple) / steps
    )
