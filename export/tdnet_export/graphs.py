"""The networks become ONNX graphs of standard operators, with dynamic sizes."""

import io
import warnings

import onnx
import torch
from onnxruntime.tools.symbolic_shape_infer import SymbolicShapeInference
from onnxscript.optimizer import optimize
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from tdnet.bitstream.tiling import STRIDE
from tdnet.model.float_graphs import SUFFIX, without_weights
from tdnet.model.folder import GRAPH_PORTS
from tdnet_kernels.tiles import block_side
from tdnet_train.networks import Network, build_network
from tdnet_train.networks.base import to_interleaved, to_planar
from tdnet_train.trainable import TrainableCodec

OPSET = 18  # within the range of every TensorRT from 10.0
_FOLDED_VALUES = 1 << 20
_METHODS = {"encoder": "encode_pixels", "decoder": "decode_pixels", "preview": "preview_pixels"}


class Graph(nn.Module):
    """It calls one of a network's deployed methods on an array and a step of shape (1,)."""

    def __init__(self, network: Network, name: str) -> None:
        super().__init__()
        self.network, self.name = network, name

    def forward(self, array: Tensor, step: Tensor) -> Tensor:
        network, step = self.network, step.view(1, 1, 1, 1)
        if self.name == f"encoder{SUFFIX}":
            return network.encode_pixels(255 * array, step)
        if self.name == f"decoder{SUFFIX}":
            return to_interleaved(network.decode(to_planar(array), step)[1]).clamp(0, 1)
        output: Tensor = getattr(network, _METHODS[self.name])(array, step)
        return output


def graph_names(network: Network) -> list[str]:
    return [name for name in GRAPH_PORTS if name != "preview" or network.mean_planes]


@torch.no_grad()
def decoder_macs(network: Network) -> int:
    """It counts the multiply-accumulates a pixel."""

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


def float_twin(graph: bytes) -> bytes:
    """This is the stored twin of an exported graph. Only the steps next to `image` differ."""
    model = onnx.load_from_string(graph)
    body, make = model.graph, onnx.helper.make_node
    nodes = list(body.node)
    constants = [make("Constant", [], ["white"], value_float=255.0)]
    if body.input[0].name == "image":
        (cast,) = (node for node in nodes if "image" in node.input)
        nodes[nodes.index(cast)] = make("Mul", ["image", "white"], cast.output)
    else:  # the bytes are levels that were raised by a half, clipped and cast
        made_by = {name: node for node in nodes for name in node.output}
        cast = made_by["image"]
        clip = made_by[cast.input[0]]
        raised, *bounds = clip.input
        constants.append(make("Constant", [], ["half"], value_float=0.5))
        nodes = [node for node in nodes if node not in (clip, cast)] + [
            make("Sub", [raised, "half"], ["levels"]),
            make("Clip", ["levels", *bounds], clip.output),
            make("Div", [*clip.output, "white"], ["image"]),
        ]
    body.ClearField("node")
    body.node.extend(constants + nodes)
    for described in (*body.input, *body.output, *body.value_info):
        if described.name == "image":
            described.type.tensor_type.elem_type = onnx.TensorProto.FLOAT
    onnx.checker.check_model(model)
    weights = onnx.GraphProto(initializer=body.initializer).SerializeToString()
    return without_weights(model.SerializeToString(), graph, weights)


def frozen_network(codec: TrainableCodec, precision: str) -> Network:
    """The copy has plain weights, of which those that can bear it are at this precision."""
    settings = codec.settings
    network = build_network(settings.arch, settings.layer, settings.width, settings.centred)
    network.load_state_dict(codec.network.state_dict())
    return freeze_at(network, precision)


def freeze_at(network: Network, precision: str) -> Network:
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
