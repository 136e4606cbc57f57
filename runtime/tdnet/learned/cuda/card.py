"""A card is one GPU's share of a coder: graph runners and our kernels, on the same streams."""

import threading
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.images.planes import HostPlanes
from tdnet.learned.cuda.cubins import cubin
from tdnet.learned.cuda.device import Device, gpu_module
from tdnet.learned.cuda.runner import OpenRunners, Runner
from tdnet.learned.cuda.schedule import Section, Settings
from tdnet.model.folder import Model
from tdnet.support import timing
from tdnet.support.threads import Workers
from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.parsed import tile_table

LANES = 2  # one computes while the other copies


class Card:
    def __init__(
        self, open_runners: OpenRunners, model: Model, index: int, workers: Workers
    ) -> None:
        self.device = device = Device(index)
        gpu_module("nvtx")
        # These import pycuda, which Device has just shown to work.
        from tdnet.learned.cuda.entropy import CardEntropy
        from tdnet.learned.cuda.lane import Lane
        from tdnet_kernels.cuda.tucker import TuckerKernels

        self._manifest = manifest = model.manifest
        self.lanes: list[Lane] = []
        with device.current(), ExitStack() as resources:
            runners, loading = open_runners(model, device), threading.Lock()
            resources.callback(runners.close)

            def load(graph: str, stream: Any) -> Runner:
                with loading, timing.stage("load"):
                    return runners.runner(graph, stream)

            channels = manifest.channels, manifest.base_channels
            source = partial(compiler.kernel_source, *channels)
            kernels = TuckerKernels(cubin("layer", source, device), *channels)
            resources.callback(kernels.unload)
            self.entropy = CardEntropy(model, device, workers)
            resources.callback(self.entropy.close)
            for _ in range(LANES):
                lane = Lane(kernels, self.entropy, load)
                resources.callback(lane.close)
                self.lanes.append(lane)
            self._resources = resources.pop_all()

    def prove(self, graph: str) -> None:
        """It runs on the smallest picture. Only a run shows, for one, that cuDNN is missing."""
        box = Box(0, 0, self._manifest.block, self._manifest.block)
        black = HostPlanes(np.zeros((box.height * STRIDE, box.width * STRIDE, 3), np.uint8))
        run = [Section(0, Settings(1.0, 0, None), box, [box], box.to_pixels(), black)]
        lane = self.lanes[-1]  # which a lone thread goes on using
        with self.device.current():
            if graph == "encoder":
                lane.analyse(run)
            else:
                table = tile_table([(box.height, box.width)], 0, None, self.entropy.channels)
                parsed, _ = lane.parse(table, self.entropy.parsed_on_host(table, [b""]))
                lane.synthesise(run, parsed, [0])

    def close(self) -> None:
        """Execution contexts, buffers and streams go first, then kernels, then engines."""
        with self.device.current():
            self._resources.close()
