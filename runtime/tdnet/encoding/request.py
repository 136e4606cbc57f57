"""A request says how to encode, and with what, whatever the picture."""

from dataclasses import dataclass

from tdnet.decoding.decode import Decoder
from tdnet.encoding.effort import passes_for
from tdnet.encoding.rate.target import Rate, RateTarget, check_quality
from tdnet.errors import TDNetError
from tdnet.learned.interface import LearnedCoder
from tdnet.learned.machine import Machine
from tdnet.limits import Limits
from tdnet.model.folder import Model


@dataclass(frozen=True)
class Request:
    model: Model
    target: RateTarget
    rate: Rate | None  # None if the target leaves it to a search, or is lossless
    effort: int
    passes: int  # of rounding again
    alpha_quality: float | None  # None for lossless alpha
    machine: Machine
    decoder: Decoder  # for seeing what a file gives
    limits: Limits

    def coder(self) -> LearnedCoder:
        """It opens only now, since some pictures need none."""
        return self.machine.coder(self.model, "encoder")


def make_request(
    decoder: Decoder, target: RateTarget, tune: str | None, effort: int, alpha_quality: float | None
) -> Request:
    """It refuses whatever can be refused before a picture is read."""
    model = decoder.models.for_encoding(tune, aims_at_psnr=target.psnr is not None)
    if not model.can_encode:
        raise TDNetError(
            f"{model.folder} has no encoder.onnx, so model {model.manifest.model_id} can only "
            "decode; leave out --engine, or give a whole engine folder."
        )
    needs_no_model = target.lossless and effort in (1, 2, 3)
    passes = 0 if needs_no_model else passes_for(effort, model.manifest)
    rate = target.rate(model)
    if alpha_quality is not None:
        check_quality("alpha quality", alpha_quality)
    if alpha_quality == 100:
        alpha_quality = None
    if target.lossless and alpha_quality is not None:
        raise TDNetError("lossless keeps the alpha too; drop it or the alpha quality.")
    machine, limits = decoder.machine, decoder.limits
    return Request(
        model, target, rate, int(effort), passes, alpha_quality, machine, decoder, limits
    )
