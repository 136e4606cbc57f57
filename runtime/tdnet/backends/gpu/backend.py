"""The tensorrt and cuda backends: a graph runner and our kernels, on the same streams."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from queue import LifoQueue
from typing import TYPE_CHECKING

import numpy as np

from tdnet.backends.gpu.cache import cache_key, cached, user_cache
from tdnet.backends.gpu.cuda_provider import CudaProviderRunners
from tdnet.backends.gpu.device import GPU_EXTRA, Device, gpu_module
from tdnet.backends.gpu.runner import Runners
from tdnet.backends.gpu.tensorrt.runner import TensorRtRunners
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.engine.folder import Model
from tdnet.errors import TDNetError, reason
from tdnet.images.pixels import Pixels
from tdnet.support import timing
from tdnet_kernels.cuda import compiler
from tdnet_kernels.tiles import TileCode, Truncation

if TYPE_CHECKING:
    from tdnet.backends.gpu.lane import Lane

_LANES = 2  # one computes while the other copies


class GpuBackend:
    def __init__(self, name: str, model: Model, device_index: int) -> None:
        self.name = name
        self.device = device = Device(device_index)
        gpu_module("nvtx")
        # These import pycuda, which Device has just shown to work.
        from tdnet.backends.gpu.lane import Lane
        from tdnet_kernels.cuda.launcher import Kernels

        self._loading = threading.Lock()
        # Last in, first out: a lone thread stays on one lane, and the other costs no memory.
        self._lanes: LifoQueue[Lane] = LifoQueue()
        with device.current(), ExitStack() as resources:
            kind = TensorRtRunners if name == "tensorrt" else CudaProviderRunners
            self._runners: Runners = kind(model, device)
            resources.callback(self._runners.close)
            manifest = model.manifest
            kernels = Kernels(_cubin(model, device), manifest.channels, manifest.base_channels)
            resources.callback(kernels.unload)
            for _ in range(_LANES):
                lane = Lane(kernels)
                resources.callback(lane.close)
                self._lanes.put(lane)
            # Fail now, while another backend can be chosen. Only a run shows that cuDNN is missing.
            for graph in ("encoder", "decoder"):
                self._load(lane, graph)
            box = Box(0, 0, manifest.block, manifest.block)
            pixels = np.zeros((box.height * STRIDE, box.width * STRIDE, 3), np.uint8)
            lane.synthesise({box: lane.analyse(pixels, box, [box], 1.0, None)[0]}, box, 1.0, None)
            self._resources = resources.pop_all()

    def analyse(
        self,
        pixels: Pixels,
        window: Box,
        tiles: Sequence[Box],
        step: float,
        truncation: Truncation | None,
    ) -> list[TileCode]:
        with self._lane("encoder") as lane:
            return lane.analyse(pixels, window, tiles, step, truncation)

    def prepare_to_synthesise(self) -> None:
        """The graphs were loaded when the backend opened."""

    def synthesise(
        self, codes: Mapping[Box, TileCode], window: Box, step: float, truncation: Truncation | None
    ) -> Pixels:
        with self._lane("decoder") as lane:
            return lane.synthesise(codes, window, step, truncation)

    def close(self) -> None:
        """Execution contexts, buffers and streams first; then kernels; then engines."""
        with self.device.current():
            self._resources.close()

    @contextmanager
    def _lane(self, graph: str) -> Iterator["Lane"]:
        lane = self._lanes.get()
        try:
            with self.device.current():
                self._load(lane, graph)
                yield lane
        finally:
            self._lanes.put(lane)

    def _load(self, lane: "Lane", graph: str) -> None:
        if graph not in lane.runners:
            with self._loading, timing.stage("load"):
                lane.runners[graph] = self._runners.runner(graph, lane.stream)


def _cubin(model: Model, device: Device) -> bytes:
    gpu_module("cuda.bindings.nvrtc")
    try:
        source = compiler.kernel_source(model.manifest.channels, model.manifest.base_channels)
        name = f"layer-{cache_key(source, compiler.nvrtc_version(), device.architecture)}.cubin"
        cubin = cached(
            [user_cache()],
            [name],
            lambda: compiler.compile_cubin(source, device.architecture)[0],
            lambda content: content,
        )
    except (compiler.CompileError, RuntimeError) as error:
        raise TDNetError(
            f"NVRTC cannot compile the CUDA kernels ({reason(error)}); {GPU_EXTRA}."
        ) from None
    assert cubin is not None
    return cubin
