"""It turns parsed tiles into pixels, for a table of regions. The CUDA context must be current."""

from typing import Any

import numpy as np

from tdnet_kernels.cuda.launcher import Module
from tdnet_kernels.cuda.light.jobs import JOB, Regions, plan
from tdnet_kernels.cuda.light.source import Program
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer, new_stream, wait_for
from tdnet_kernels.cuda.parsed import ParsedTiles

SCRATCH_BYTES = 256 << 20  # for about 6 megapixels at once


class LightKernels(Module):
    """These are one model's kernels and weights, which all streams of a device share."""

    def __init__(self, cubin: bytes, program: Program) -> None:
        stages = program.stages
        super().__init__(cubin, {stage.kernel: "Pi" + "P" * len(stage.inputs) for stage in stages})
        for stage in stages:
            self.shape(stage.kernel, stage.threads, stage.shared_bytes)
        stream = new_stream()
        self.program, self.weights = program, MirroredBuffer(stream)
        self.weights.reserve(program.floats.shape, np.float32)[:] = program.floats
        self.weights.upload()
        wait_for(stream)

    def unload(self) -> None:
        self.weights.free()
        super().unload()


class DeviceSynthesis:
    """These are the buffers of one stream. The scratch grows only as far as the work needs."""

    def __init__(
        self, kernels: LightKernels, stream: Any, scratch_bytes: int = SCRATCH_BYTES
    ) -> None:
        self._kernels, self._stream, self._scratch_bytes = kernels, stream, scratch_bytes
        self._jobs, self._scratch = MirroredBuffer(stream), DeviceBuffer()

    def queue(self, parsed: ParsedTiles, regions: Regions) -> None:
        """It only queues the work. The stream must be waited for before the next call."""
        if not len(regions):
            return
        program = self._kernels.program
        jobs, waves = plan(regions, program, self._scratch_bytes)
        scratch = self._scratch.reserve(max(wave.scratch_bytes for wave in waves))
        jobs["arrays"] += np.uint64(scratch)
        self._jobs.reserve((jobs.nbytes,), np.uint8)[:] = jobs.view(np.uint8)
        self._jobs.upload()
        addresses = parsed._asdict() | {"weights": self._kernels.weights.address}
        for part, blocks, _ in waves:
            table = self._jobs.address + part.start * JOB.itemsize, part.stop - part.start
            for stage, count in zip(program.stages, blocks, strict=True):
                if count:
                    inputs = (addresses[name] for name in stage.inputs)
                    grid = count, stage.depth, 1
                    self._kernels.launch(stage.kernel, grid, self._stream, *table, *inputs)

    def free(self) -> None:
        self._jobs.free()
        self._scratch.free()
        self._stream = None
