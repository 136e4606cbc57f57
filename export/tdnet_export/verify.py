"""polygraphy compares the exported graphs with PyTorch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
import torch
from numpy.typing import NDArray
from polygraphy.backend.onnxrt import OnnxrtRunner, SessionFromOnnx
from polygraphy.comparator import IterationResult, SimpleCompareFunc
from polygraphy.logger import G_LOGGER

from tdnet.errors import TDNetError
from tdnet.model.float_graphs import SUFFIX
from tdnet.model.folder import ports_of
from tdnet_export.graphs import Graph
from tdnet_train.data.generated import generated_picture
from tdnet_train.networks.base import Network

# Absolute tolerances for a latent, in steps, and for pixels, in levels; then a relative one.
TOLERANCES = {"fp32": (0.01, 1, 1e-4), "fp16": (0.25, 2, 5e-3)}
# Neither size is the one that was traced, and one is the smallest there is.
_CASES = (((32, 32), 0.5), ((128, 64), 0.05))
_BATCH = 3  # of the smaller size
_TIE_MARGIN, _STEPS_TRIED = 1e-3, 20  # about half of all steps keep that margin


@torch.no_grad()
def check_graphs(network: Network, graphs: Mapping[str, bytes], precision: str) -> None:
    batches = all(_takes_a_batch(graph) for graph in graphs.values())
    latent_tolerance, pixel_tolerance, relative = TOLERANCES[precision]
    for (height, width), step in _CASES:
        pixels = generated_picture(height, np.random.default_rng(height))[None, :, :width].copy()
        if batches and height == width:
            turned = [np.rot90(pixels, turns, (1, 2)) for turns in range(_BATCH)]
            pixels = np.ascontiguousarray(np.concatenate(turned))
        steps = _clear_of_ties(network, pixels, step)

        def expected(name: str, array: NDArray[Any], steps: NDArray[Any] = steps) -> NDArray[Any]:
            output = Graph(network, name)(torch.from_numpy(array), torch.from_numpy(steps))
            return np.ascontiguousarray(output.numpy())

        latent = expected("encoder", pixels).round()
        means = latent[..., : network.mean_planes].copy()
        inputs = {"encoder": pixels, "decoder": latent, "preview": means}
        for name, graph in graphs.items():
            plain = name.removesuffix(SUFFIX)
            array, wanted = inputs[plain], expected(plain, inputs[plain])
            bounds = (latent_tolerance, relative) if plain == "encoder" else (pixel_tolerance, 0)
            if name == f"encoder{SUFFIX}":
                array = array / np.float32(255)
            elif name != plain:  # the bytes are up to half a level from the floats
                wanted, bounds = wanted / 255, ((pixel_tolerance - 0.25) / 255, 0)
            if not _agrees(graph, name, array, steps, wanted, *bounds):
                cure = (
                    "--precision fp32"
                    if precision == "fp16"
                    else "other versions of torch and onnx"
                )
                raise TDNetError(f"the exported {name} does not match PyTorch; try {cure}.")


def _clear_of_ties(network: Network, pixels: NDArray[Any], step: float) -> NDArray[np.float32]:
    """It returns a step near this one at which no mean is almost halfway between two symbols.

    An encoder rounds its means and scales the detail by them, so two sound runs would part there.
    """
    for tried in range(_STEPS_TRIED):
        steps = np.array([step * 1.01**tried], np.float32)
        latent = Graph(network, "encoder")(torch.from_numpy(pixels), torch.from_numpy(steps))
        if ((latent[..., : network.mean_planes] % 1 - 0.5).abs() > _TIE_MARGIN).all():
            break
    return steps


def _takes_a_batch(graph: bytes) -> bool:
    """The graphs of earlier releases do not."""
    batch = onnx.load_from_string(graph).graph.input[0].type.tensor_type.shape.dim[0]
    return bool(batch.dim_param)


def _agrees(
    graph: bytes,
    name: str,
    array: NDArray[Any],
    step: NDArray[Any],
    expected: NDArray[Any],
    absolute: float,
    relative: float,
) -> bool:
    source, target = ports_of(name)
    with G_LOGGER.verbosity(G_LOGGER.CRITICAL):
        with OnnxrtRunner(SessionFromOnnx(graph, providers=["cpu"])) as runner:
            found = runner.infer({source: array, "step": step})[target]
        results = (IterationResult({target: out.astype(np.float32)}) for out in (found, expected))
        return bool(SimpleCompareFunc(atol=absolute, rtol=relative)(*results)[target])
