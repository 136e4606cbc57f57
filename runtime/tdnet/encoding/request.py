"""How to encode, whatever the picture."""

from typing import NamedTuple

from tdnet.encoding.effort import passes_for
from tdnet.encoding.rate.target import RateTarget, check_quality
from tdnet.errors import TDNetError
from tdnet.model.catalogue import Catalogue
from tdnet.model.folder import Model


class Request(NamedTuple):
    model: Model
    target: RateTarget
    effort: int
    passes: int  # of rounding again
    alpha_quality: float | None  # None for lossless alpha


def make_request(
    models: Catalogue,
    target: RateTarget,
    tune: str | None,
    effort: int,
    alpha_quality: float | None,
) -> Request:
    """Refuses whatever can be refused before a picture is read."""
    model = models.for_encoding(tune, aims_at_psnr=target.psnr is not None)
    needs_no_model = target.lossless and effort in (1, 2, 3)
    passes = 0 if needs_no_model else passes_for(effort, model.manifest)
    if target.group is not None:
        model.group(target.group)
    if alpha_quality is not None:
        check_quality("alpha quality", alpha_quality)
    if alpha_quality == 100:
        alpha_quality = None
    if target.lossless and alpha_quality is not None:
        raise TDNetError("lossless keeps the alpha too; drop it or the alpha quality.")
    return Request(model, target, int(effort), passes, alpha_quality)
