"""The networks as ONNX graphs of standard operators, with dynamic sizes."""

import io
import warnings

import onnx
import torch
from onnxruntime.tools.symbolic_shape_infer import SymbolicShapeInference
from onnxscript.optimizer import optimize
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from tdnet.bitstream.tiling import STRIDE
from tdnet.model.folder import GRAPH_PORTS
from tdnet_kernels.tiles import block_side
from tdnet_train.networks import Network, build_network
from tdnet_train.trainable import TrainableCodec

OPSET = 18  # within the range of every TensorRT from 10.0
_FOLDED_VALUES = 1 << 20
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
    """Multiply-accumulates a pixel."""

    def count(height: int, width: int) -> int:
        with FlopCounterMode(display=False) as counter:
            network.decode_pixels(
                torch.zeros(1, height, width, network.channels), torch.ones(1, 1, 1, 1)
            )
        return int(counter.get_total_flops()) // 2

    # This difference is 4 x 4 positions, with no border.
    return (count(8, 8) - count(4, 8) - count(8, 4) + count(4, 4)) // (4 * STRIDE) ** 2


def export_graph(network: Network, name: str) -> bytes:
    """`network` is a frozen one."""
    block = block_side(network.mean_planes)
    if name == "encoder":
        multiple, depth, dtype = block * STRIDE, 3, torch.uint8
    else:
        depth = network.channels if name == "decoder" else network.mean_planes
        multiple, dtype = block, torch.float32
    example = torch.zeros(2, 3 * multiple, 5 * multiple, depth, dtype=dtype), torch.ones(1)
    source, target = GRAPH_PORTS[name]
    sizes = {port: dict(enumerate(_axes(port))) for port in (source, target)}
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        # The tracing exporter takes a second where torch.export takes a minute over the symbolic
        # sizes. It cannot prove that a size stays dynamic, so verify.py tries other sizes.
        torch.onnx.export(
            Graph(network, name).eval(),
            example,
            buffer,  # type: ignore[arg-type]
            dynamo=False,
            input_names=[source, "step"],
            output_names=[target],
            dynamic_axes=sizes,
            opset_version=OPSET,
        )
    model = _simplified(onnx.load_from_string(buffer.getvalue()))
    _state_output_shape(model, network.channels if name == "encoder" else 3)
    return bytes(model.SerializeToString())


def frozen_network(codec: TrainableCodec, precision: str) -> Network:
    """A copy with plain weights, of which those that can bear it are at this precision."""
    settings = codec.settings
    network = build_network(settings.arch, settings.layer, settings.width, settings.centred)
    network.load_state_dict(codec.network.state_dict())
    network.freeze()
    if precision == "fp16":
        for part in network.reducible_parts():
            part.half()
    return network


def _axes(port: str) -> list[str]:
    return ["batch", f"{port}_height", f"{port}_width"]


def _state_output_shape(model: onnx.ModelProto, channels: int) -> None:
    """Inference leaves formulas for the sizes, and Triton would take the channels as dynamic."""
    (output,) = model.graph.output
    shape: list[int | str] = [*_axes(output.name), channels]
    stated = onnx.helper.make_tensor_value_info(
        output.name, output.type.tensor_type.elem_type, shape
    )
    for described in (output, *model.graph.value_info):
        if described.name == stated.name:
            described.CopyFrom(stated)


def _simplified(model: onnx.ModelProto) -> onnx.ModelProto:
    """Constants are folded here, so that no session has to when it starts."""
    model = optimize(model, input_size_limit=_FOLDED_VALUES, output_size_limit=_FOLDED_VALUES)
    # ONNX Runtime fuses only what it can prove to be of one shape.
    model = SymbolicShapeInference.infer_shapes(model, auto_merge=True)
    for node in model.graph.node:
        node.ClearField("metadata_props")
    if [(entry.domain, entry.version) for entry in model.opset_import] != [("", OPSET)]:
        raise RuntimeError(f"the exporter left the standard operators of opset {OPSET}")
    onnx.checker.check_model(model)
    return model
