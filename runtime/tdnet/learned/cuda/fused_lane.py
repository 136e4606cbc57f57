"""A lane is a stream with its buffers. A run's bytes go up, are parsed, and become pixels."""

import math
from itertools import accumulate

import numpy as np

from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.learned.cuda.clock import waited_for
from tdnet.learned.cuda.entropy import CardEntropy, Parser
from tdnet.learned.cuda.runs import Run
from tdnet.support import timing
from tdnet_kernels.cuda.light.synthesis import DeviceSynthesis, LightKernels
from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream

_ALIGNMENT = 4  # bytes; floats need it, and it lets the kernels write bytes four at a time


class FusedLane:
    """It serves one thread at a time, with the CUDA context current."""

    def __init__(self, entropy: CardEntropy, kernels: LightKernels) -> None:
        self._stream = stream = new_stream()
        self._parser, self._synthesis = Parser(entropy, stream), DeviceSynthesis(kernels, stream)
        self._pixels = MirroredBuffer(stream)

    def decode(self, run: Run) -> dict[int, TDNetError]:
        """It returns the first fault of each damaged job, by the job's number."""
        staged = self._stage(run) if run.gpu is None else []
        self._compute(run, on_host=False)
        if self._parser.lacked_room:
            self._compute(run, on_host=True)
        if staged:
            with timing.stage("assemble"):
                for job, pixels in zip(run.jobs, staged, strict=True):
                    job.into.write(pixels)
        errors = reversed(self._parser.errors().items())
        return {run.number_with(tile): error for tile, error in errors}

    def close(self) -> None:
        for part in (self._parser, self._synthesis, self._pixels):
            part.free()
        self._stream = None

    def _stage(self, run: Run) -> list[Pixels]:
        """It aims the regions at the pixel buffer, and returns their places in its pinned twin."""
        targets = [job.into for job in run.jobs]
        sizes = [math.prod(target.shape) * target.dtype.itemsize for target in targets]
        *starts, total = accumulate((size + -size % _ALIGNMENT for size in sizes), initial=0)
        pinned = self._pixels.reserve((total,), np.uint8)
        staged = [
            np.ndarray(target.shape, target.dtype, pinned, start)
            for target, start in zip(targets, starts, strict=True)
        ]
        run.regions["target"] = [self._pixels.address + start for start in starts]
        run.regions["strides"] = [pixels.strides for pixels in staged]
        return staged

    def _compute(self, run: Run, on_host: bool) -> None:
        with waited_for(self._stream) as end_stage:
            parsed = self._parser.queue(run.table, run.tiles, on_host)
            end_stage("cabac")
            self._synthesis.queue(parsed, run.regions)
            end_stage("decoder")
            if run.gpu is None:
                self._pixels.download()
                end_stage("download")
