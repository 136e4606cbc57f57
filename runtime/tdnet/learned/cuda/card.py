"""A card is one GPU's share of a coder: graph runners and our kernels, on the same streams."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from queue import LifoQueue
from typing import TYPE_CHECKING

import numpy as np

from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.images.planes import HostPlanes
from tdnet.learned.cuda.cubins import cubin
from tdnet.learned.cuda.device import Device, gpu_module
from tdnet.learned.cuda.runner import OpenRunners
from tdnet.model.folder import Model
from tdnet.support import timing
from tdnet_kernels.cuda import compiler
from tdnet_kernels.tiles import TileCode

if TYPE_CHECKING:
    from tdnet.learned.cuda.lane import Lane

LANES = 2  # one computes while the other copies


class Card:
    def __init__(self, open_runners: OpenRunners, model: Model, index: int) -> None:
        self.device = device = Device(index)
        gpu_module("nvtx")
        # These import pycuda, which Device has just shown to work.
        from tdnet.learned.cuda.lane import Lane
        from tdnet_kernels.cuda.tucker import TuckerKernels

        self._manifest = manifest = model.manifest
        self._loading = threading.Lock()
        # Last in, first out: a lone thread stays on one lane, and the other costs no memory.
        self._lanes: LifoQueue[Lane] = LifoQueue()
        with device.current(), ExitStack() as resources:
            self._runners = open_runners(model, device)
            resources.callback(self._runners.close)
            channels = manifest.channels, manifest.base_channels
            source = partial(compiler.kernel_source, *channels)
            kernels = TuckerKernels(cubin("layer", source, device), *channels)
            resources.callback(kernels.unload)
            for _ in range(LANES):
                lane = Lane(kernels)
                resources.callback(lane.close)
                self._lanes.put(lane)
            self._resources = resources.pop_all()

    @contextmanager
    def lane(self, graph: str) -> Iterator["Lane"]:
        """It waits for a free one, and loads the graph there if this is its first use."""
        lane = self._lanes.get()
        try:
            with self.device.current():
                if graph not in lane.runners:
                    with self._loading, timing.stage("load"):
                        lane.runners[graph] = self._runners.runner(graph, lane.stream)
                yield lane
        finally:
            self._lanes.put(lane)

    def prove(self, graph: str) -> None:
        """It runs on the smallest picture. Only a run shows, for one, that cuDNN is missing."""
        box = Box(0, 0, self._manifest.block, self._manifest.block)
        black = HostPlanes(np.zeros((box.height * STRIDE, box.width * STRIDE, 3), np.uint8))
        with self.lane(graph) as lane:
            if graph == "encoder":
                lane.analyse(black, box, [box], 1.0, None)
            else:
                symbols = np.zeros((box.height, box.width, self._manifest.channels), np.int16)
                lane.synthesise({box: TileCode(symbols)}, box, 1.0, None, box.to_pixels(), black)

    def close(self) -> None:
        """Execution contexts, buffers and streams go first, then kernels, then engines."""
        with self.device.current():
            self._resources.close()
