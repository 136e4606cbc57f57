"""A backend's name, or the lack of one, leads to a model's coder here."""

from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, cast

from tdnet.errors import TDNetError, notify, reason
from tdnet.learned.devices import Devices, OneCard, named_devices
from tdnet.learned.graphs import GraphCoder
from tdnet.learned.interface import LearnedCoder, UnavailableError
from tdnet.learned.native import NativeCoder
from tdnet.model.folder import Model
from tdnet.support.threads import Workers

if TYPE_CHECKING:
    from pathlib import Path

    from tdnet.learned.cuda.fused import FusedCoder
    from tdnet.learned.cuda.runner import OpenRunners

BACKENDS = ("tensorrt", "cuda", "cpu")  # best first
PLUGGED_BACKENDS = ("torch",)  # never chosen unasked
_PLUGGED_RUNNERS = "tdnet.runners"  # the group of their entry points


class PluggedBackend(str):
    """It names a GPU backend whose networks another package runs, with their checkpoint."""

    checkpoint: "Path"


def with_checkpoint(name: str | None, checkpoint: "Path | None") -> str | None:
    """The commands' --backend and --ckpt become the one value that a Codec takes."""
    if name not in PLUGGED_BACKENDS:
        if checkpoint is not None:
            raise TDNetError("only --backend torch reads a checkpoint; add that, or drop --ckpt.")
        return name
    if checkpoint is None:
        raise TDNetError(f"the {name} backend runs a checkpoint; give the model's with --ckpt.")
    backend = PluggedBackend(name)
    backend.checkpoint = checkpoint
    return backend


def check_choice(name: str | None, device: Devices | OneCard) -> None:
    if name is not None and name not in BACKENDS and not isinstance(name, PluggedBackend):
        raise TDNetError(f"there is no backend {name!r}; choose from {', '.join(BACKENDS)}.")
    if named_devices(device) and name == "cpu":
        raise TDNetError("the cpu backend has no device to pick; drop --device.")


def cpu_coder(model: Model, workers: Workers) -> GraphCoder:
    return (NativeCoder if model.has_native_weights else GraphCoder)(model, workers)


def open_coder(
    name: str | None,
    model: Model,
    workers: Workers,
    device: Devices | OneCard,
    first_graph: str = "decoder",
) -> LearnedCoder:
    """It is on the backend asked for, or else the best that works. Asking for a device means a GPU.

    Where only a run can show that a GPU backend works, it is `first_graph` that runs.
    """
    check_choice(name, device)
    if name == "cpu":
        return cpu_coder(model, workers)
    if name is not None:
        return _open_gpu(name, model, workers, device, None if name == "tensorrt" else first_graph)
    *preferred, last = BACKENDS if named_devices(device) is None else BACKENDS[:-1]
    missing = None
    for candidate in preferred if find_spec("pycuda") else ():  # spares a CPU install the imports
        try:
            return _open_gpu(candidate, model, workers, device, first_graph, last != "cpu")
        except UnavailableError as error:
            missing = error
        except TDNetError as error:
            notify(f"the {candidate} backend is installed but was passed over: {error}")
    if missing and last == "cpu" and device is not None:  # a worker: no summary names its backend
        from platform import node

        notify(f"a worker on {node()} has the GPU packages but uses the CPU: {missing}")
    return open_coder(last, model, workers, device, first_graph)


def networks_of(coder: LearnedCoder) -> str:
    """A report says this of what runs the networks, since a GPU may be able only to decode."""
    if coder.backend == "cuda" and coder.model.has_native_weights:
        with suppress(UnavailableError):
            if cast("FusedCoder", coder).encoder().backend == "cpu":
                return "cpu to encode, cuda to decode"
    return coder.backend


def _open_gpu(
    name: str,
    model: Model,
    workers: Workers,
    device: Devices | OneCard,
    proof: str | None,
    is_demanded: bool = True,
) -> LearnedCoder:
    from tdnet.learned.cuda.device import cuda_driver, driver_version

    driver_version()  # with no driver, fail before the slow imports
    from tdnet.learned.cuda.coder import GpuCoder
    from tdnet.learned.cuda.seats import seat

    cards = named_devices(device)
    if isinstance(device, OneCard):
        cards = cards or tuple(range(max(cuda_driver().Device.count(), 1)))
        cards = (cards[seat(cards) % len(cards)],)
    gpus = cards or (0,)
    if name != "cuda" or not model.has_native_weights:
        return GpuCoder(str(name), _runners(name), model, workers, gpus, proof)
    from tdnet.learned.cuda.fused import FusedCoder

    def open_encoder() -> LearnedCoder:
        try:
            return GpuCoder(
                name, _runners(name), model, workers, gpus, None if is_demanded else "encoder"
            )
        except TDNetError as error:
            if is_demanded or proof == "encoder":
                raise
            notify(f"the cuda backend decodes here but cannot encode, so the CPU does: {error}")
            return cpu_coder(model, workers)

    return FusedCoder(model, workers, gpus, open_encoder, will_encode=proof == "encoder")


def _runners(name: str) -> "OpenRunners":
    if isinstance(name, PluggedBackend):
        from importlib.metadata import entry_points

        try:
            return partial(entry_points(group=_PLUGGED_RUNNERS)[name].load(), name.checkpoint)
        except ImportError as error:
            raise UnavailableError(
                f"the {name} backend does not load ({reason(error)}); install the export extra."
            ) from None
    from tdnet.learned.cuda.cuda_provider import CudaProviderRunners
    from tdnet.learned.cuda.tensorrt.runner import TensorRtRunners

    return TensorRtRunners if name == "tensorrt" else CudaProviderRunners
