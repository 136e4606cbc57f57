"""The torch backend runs the checkpoint's own network in place of a graph, in eager PyTorch.

The runtime finds it through an entry point, and so never imports torch itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from tdnet.errors import TDNetError
from tdnet.learned.cuda.device import Device, failure
from tdnet.learned.cuda.runner import Runner, Tensor
from tdnet.learned.interface import UnavailableError
from tdnet.model.folder import Model
from tdnet_export.graphs import Graph, freeze_at
from tdnet_export.verify import check_graphs
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.networks import Network
from tdnet_train.trainable import TrainableCodec


class TorchRunners:
    def __init__(self, checkpoint: Path, model: Model, device: Device) -> None:
        codec, _ = load_checkpoint(checkpoint)
        if not _is_exported_as(codec, model):
            raise TDNetError(
                f"{checkpoint} does not have the networks of {model.folder}; give --ckpt the "
                "checkpoint that the folder was exported from."
            )
        self._place = place_of(device)
        torch.backends.cudnn.allow_tf32 = False  # its 10-bit products would move pixels by levels
        with _errors():
            self._network = deployed(codec.network, model.manifest.precision, self._place)
            torch.cuda.synchronize(self._place)  # our streams do not wait for torch's

    def runner(self, graph: str, stream: Any) -> Runner:
        theirs = torch.cuda.ExternalStream(stream.handle, self._place)  # type: ignore[no-untyped-call]
        return _TorchRunner(Graph(self._network, graph), theirs, self._place)

    def close(self) -> None:
        del self._network
        torch.cuda.empty_cache()  # what it keeps for our streams is of no use to any other


def place_of(device: Device) -> torch.device:
    if not torch.cuda.is_available():
        raise UnavailableError(
            f"PyTorch {torch.__version__} cannot use this GPU; install a build of it for the "
            "driver's CUDA, or use another --backend."
        )
    return torch.device("cuda", device.index)


def deployed(network: Network, precision: str, place: torch.device) -> Network:
    # The move comes first, since freezing leaves plain tensors, which `to` misses.
    return freeze_at(network.to(place), precision)


class _TorchRunner:
    def __init__(self, graph: Graph, stream: torch.cuda.Stream, place: torch.device) -> None:
        self._graph, self._stream, self._place = graph, stream, place

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None:
        with _errors(), torch.cuda.stream(self._stream), torch.inference_mode():
            *inputs, result = (_in_place(each, self._place) for each in (data, step, output))
            result.copy_(self._graph(*inputs))

    def close(self) -> None:
        del self._graph


def _in_place(tensor: Tensor, place: torch.device) -> torch.Tensor:
    """Our buffer becomes torch's tensor, with no copy."""
    interface = {
        "version": 3,
        "data": (tensor.address, False),
        "shape": tuple(tensor.shape),
        "typestr": np.dtype(tensor.dtype).str,
    }
    return torch.as_tensor(SimpleNamespace(__cuda_array_interface__=interface), device=place)


def _is_exported_as(codec: TrainableCodec, model: Model) -> bool:
    """What the graphs compute decides it, since a model's id leaves its encoder out."""
    names = ("encoder", "decoder") if model.can_encode else ("decoder",)
    manifest, graphs = model.manifest, {name: model.graph(name) for name in names}
    if (codec.settings.arch, codec.network.channels) != (manifest.arch, manifest.channels):
        return False
    try:
        check_graphs(codec.network, graphs, manifest.precision)
    except TDNetError:
        return False
    return True


@contextmanager
def _errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise failure("PyTorch cannot run the network", error) from None
