"""The networks as ONNX graphs of standard operators, with dynamic sizes."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import onnx
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.utils.flop_counter import FlopCounterMode

from tdnet.geometry import STRIDE
from tdnet.model import GRAPH_PORTS
from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.networks.base import Network

OPSET = 18  # within the range of every TensorRT from 10.0
_METHODS = {"encoder": "encode_pixels", "decoder": "decode_pixels", "preview": "preview_pixels"}


class Graph(nn.Module):
    """One of a network's deployed methods: (array, step of shape (1,)) to an array."""

    def __init__(self, network: Network, name: str) -> None:
        super().__init__()
        self.network, self.name = network, name

    def forward(self, array: Tensor, step: Tensor) -> Tensor:
        output: Tensor = getattr(self.network, _METHODS[self.name])(array, step.view(1, 1, 1, 1))
        return output


def graph_names(network: Network) -> list[str]:
    return [name for name in GRAPH_PORTS if name != "preview" or network.mean_planes]


@torch.no_grad()
def decoder_macs(network: Network) -> int:
    """Multiply-accumulates a pixel, counted on the shapes of a large picture."""
    side = 1024
    latent = torch.empty(1, side, side, network.channels, device="meta")
    with FlopCounterMode(display=False) as counter:
        Graph(copy.deepcopy(network).to("meta"), "decoder")(latent, latent.new_empty(1))
    return round(counter.get_total_flops() / 2 / (side * STRIDE) ** 2)


def export_graph(network: Network, name: str, precision: str) -> bytes:
    block = MEAN_BLOCK if network.mean_planes else 1
    if name == "encoder":
        multiple, depth, dtype = block * STRIDE, 3, torch.uint8
    else:
        depth = network.channels if name == "decoder" else network.mean_planes
        multiple, dtype = block, torch.float32
    example = torch.zeros(1, 3 * multiple, 5 * multiple, depth, dtype=dtype), torch.ones(1)
    sizes = {axis: torch.export.Dim(f"blocks{axis}", min=1) for axis in (1, 2)}
    source, target = GRAPH_PORTS[name]
    with _quiet():
        program = torch.onnx.export(
            Graph(_frozen(network, precision), name).eval(),
            example,
            input_names=[source, "step"],
            output_names=[target],
            dynamic_shapes=(
                {a: multiple * n if multiple > 1 else n for a, n in sizes.items()},
                None,
            ),
            opset_version=OPSET,
            external_data=False,
            verbose=False,
        )
    assert program is not None
    return _cleaned(program.model_proto).SerializeToString()


def _frozen(network: Network, precision: str) -> Network:
    """A copy whose constraints are worked into plain weights, so the graph need not apply them."""
    frozen = copy.deepcopy(network).requires_grad_(False)
    for module in list(frozen.modules()):
        if parametrize.is_parametrized(module):
            weights = {name: getattr(module, name) for name in module.parametrizations}
            # remove_parametrizations would edit a class that the copy shares with the original.
            module.__class__ = parametrize.type_before_parametrizations(module)
            del module.parametrizations
            for name, weight in weights.items():
                setattr(module, name, nn.Parameter(weight.contiguous(), requires_grad=False))
    if precision == "fp16":
        for part in frozen.reducible_parts():
            part.half()
    return frozen


def _cleaned(model: onnx.ModelProto) -> onnx.ModelProto:
    """Without the exporter's notes, which name source files and would change the graph's hash."""
    graph = model.graph
    # value_info stays: ONNX Runtime fuses only what it can prove to be of one shape.
    values = (*graph.input, *graph.output, *graph.value_info, *graph.initializer)
    for item in (model, graph, *graph.node, *values):
        item.ClearField("metadata_props")
        item.ClearField("doc_string")
    if [(entry.domain, entry.version) for entry in model.opset_import] != [("", OPSET)]:
        raise RuntimeError(f"the exporter left the standard operators of opset {OPSET}")
    onnx.checker.check_model(model, full_check=True)
    return model


@contextmanager
def _quiet() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
