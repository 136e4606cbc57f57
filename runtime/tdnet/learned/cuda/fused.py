"""This coder takes a light model's bytes to pixels in our own kernels, with no graph runtime."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import numpy as np

from tdnet.errors import TDNetError, shortages_named
from tdnet.images.pixels import BYTES
from tdnet.learned.cuda.cubins import cubin
from tdnet.learned.cuda.device import Device
from tdnet.learned.cuda.planes import DevicePlanes
from tdnet.learned.cuda.pool import LanePool, on_lanes
from tdnet.learned.cuda.runs import Run, runs_of
from tdnet.learned.interface import Codes, DecodeJob, EncodeJob, LearnedCoder, Streams
from tdnet.model.folder import Model
from tdnet.support import forks, timing
from tdnet.support.attempts import Attempt
from tdnet.support.threads import Workers
from tdnet_kernels.cuda.compiler import CompileError
from tdnet_kernels.cuda.light.source import Program, Tuning
from tdnet_kernels.cuda.light.weights import Weights

if TYPE_CHECKING:
    from tdnet.learned.cuda.fused_lane import FusedLane

TUNING = Tuning()  # a benchmark can try another before it opens a Codec
_LANES = 4  # for each card: a parse takes about as long for few tiles, so small runs must share it
_RUNS_AT_ONCE = 2  # of one call, for each card: one computes while the other copies


class FusedCoder:
    """The encoder does need a graph runtime, so it is opened only when it is first used."""

    backend = "cuda"

    def __init__(
        self,
        model: Model,
        workers: Workers,
        gpus: tuple[int, ...],
        open_encoder: Callable[[], LearnedCoder],
        will_encode: bool = False,
    ) -> None:
        self.model, self.gpus, self._workers = model, gpus, workers
        self._open_encoder, self._opening = open_encoder, threading.Lock()
        self._encoder: LearnedCoder | None = None
        self._devices = [Device(index) for index in gpus]
        self._weights = Weights(model.light_decoder.arrays)
        self._resources = ExitStack()
        try:
            if will_encode:  # a failure still lets another backend be chosen
                self.encoder()
            self._lanes = LanePool({device: self._open_card(device) for device in self._devices})
        except BaseException:
            self.close()
            raise

    def encoder(self) -> LearnedCoder:
        """Its backend is the CPU's if cuda was not asked for and cannot encode here."""
        with self._opening:
            if self._encoder is None:
                with forks.held_back(), timing.stage("load"):
                    self._encoder = self._open_encoder()
                self._resources.callback(self._encoder.close)
            return self._encoder

    def encode(self, jobs: Sequence[EncodeJob]) -> list[Attempt[Streams]]:
        return self.encoder().encode(jobs)

    def analyse(self, job: EncodeJob, step: float) -> Codes:
        return self.encoder().analyse(job, step)

    def decode(self, jobs: Sequence[DecodeJob]) -> list[Attempt[None]]:
        runs = list(runs_of(jobs, self.model, self._weights))
        refusals: dict[int, TDNetError] = {}
        if len(runs) == 1:
            refusals = self._decode(runs[0])
        else:
            at_once = _RUNS_AT_ONCE * len(self.gpus)
            with closing(on_lanes(self._decode, runs, at_once)) as results:
                for found in results:
                    refusals = found | refusals
        return [refusals.get(number) for number in range(len(jobs))]

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any] = BYTES) -> DevicePlanes:
        return DevicePlanes.empty(self._devices[0], shape, dtype)

    def close(self) -> None:
        self._resources.close()

    def _decode(self, run: Run) -> dict[int, TDNetError]:
        try:
            with shortages_named():
                if not self._entropy.is_quicker_for(len(run.tiles)):  # it holds up no lane here
                    with timing.stage("cabac"):
                        run = run._replace(tiles=self._entropy.parsed_on_host(run.table, run.tiles))
                with self._lanes.lane(run.gpu) as lane:
                    return lane.decode(run)
        except TDNetError as refusal:
            return dict.fromkeys(run.numbers, refusal)

    def _open_card(self, device: Device) -> list["FusedLane"]:
        # These import pycuda, which Device has shown to work.
        from tdnet.learned.cuda.entropy import CardEntropy
        from tdnet.learned.cuda.fused_lane import FusedLane
        from tdnet_kernels.cuda.light.synthesis import LightKernels

        base_channels = self.model.manifest.base_channels
        try:
            program = Program(self._weights, base_channels, device.architecture, TUNING)
        except CompileError as error:
            raise TDNetError(f"{error}; use --backend tensorrt or cpu.") from None
        compiled, held = cubin("light", program.source, device), ExitStack()

        @self._resources.callback
        def close_card() -> None:
            with device.current():
                held.close()

        with device.current():
            kernels = LightKernels(compiled, program)
            held.callback(kernels.unload)
            entropy = held.enter_context(closing(CardEntropy(self.model, device, self._workers)))
            self._entropy = entropy  # any card's can parse on the host
            return [held.enter_context(closing(FusedLane(entropy, kernels))) for _ in range(_LANES)]
