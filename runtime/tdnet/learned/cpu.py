"""The graphs in ONNX Runtime's CPU provider, and the Tucker layer in NumPy.

Both are imported when first used, since a light model decodes without them.
"""

import threading
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import Box
from tdnet.images.pixels import Pixels
from tdnet.learned.native import turned_back
from tdnet.model.folder import GRAPH_PORTS, Model
from tdnet.support import timing
from tdnet.support.threads import Workers, serial_blas
from tdnet_kernels.tiles import TileCode, Truncation


class CpuGraph:
    """One of a model's graphs, loaded on first use for each thread count."""

    def __init__(self, model: Model, name: str) -> None:
        self._model, self._name = model, name
        self._sessions: dict[int, Any] = {}
        self._lock = threading.Lock()

    def session(self, threads: int) -> Any:
        from tdnet.learned.onnx_runtime import open_session, session_options

        with self._lock:
            if threads not in self._sessions:
                with timing.stage("load"):
                    self._sessions[threads] = open_session(
                        self._model, self._name, session_options(threads), "CPUExecutionProvider"
                    )
            return self._sessions[threads]

    def is_loaded(self, threads: int) -> bool:
        return threads in self._sessions

    def run(self, array: NDArray[Any], step: float, threads: int) -> Any:
        session = self.session(threads)
        inputs = {GRAPH_PORTS[self._name][0]: array[None], "step": np.array([step], np.float32)}
        with timing.stage(self._name):
            return session.run(None, inputs)[0][0]

    def close(self) -> None:
        self._sessions.clear()


class CpuBackend:
    name = "cpu"

    def __init__(self, model: Model, workers: Workers) -> None:
        self._channels = model.manifest.channels
        self._workers = workers
        self._encoder, self._decoder = CpuGraph(model, "encoder"), CpuGraph(model, "decoder")

    def analyse(
        self,
        pixels: Pixels,
        window: Box,
        tiles: Sequence[Box],
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> list[TileCode]:
        from tdnet_kernels.tucker import layer
        from tdnet_kernels.tucker.colours import turning

        if colours:
            with timing.stage("tucker"):
                pixels = turning(colours).apply(pixels)
        latent = self._encoder.run(pixels, step, self._workers.available)
        with timing.stage("tucker"), serial_blas.held() if truncation else nullcontext():
            parts = self._workers.map(
                lambda tile: layer.decompose(latent[tile.within(window)], truncation), tiles
            )
        with timing.stage("quantizer"):
            return self._workers.map(lambda part: layer.quantize(part, truncation), parts)

    def prepare_to_synthesise(self) -> None:
        threads = self._workers.available
        if threads > 1 and not self._decoder.is_loaded(threads):
            # If this fails, `synthesise` tries again and reports why.
            self._workers.start(lambda: self._decoder.session(threads))

    def synthesise(
        self,
        codes: Mapping[Box, TileCode],
        window: Box,
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> Pixels:
        from tdnet_kernels.tucker import layer

        latent = np.empty((window.height, window.width, self._channels), np.float32)

        def restore(tile: Box) -> None:
            shared, code = tile.overlap(window), codes[tile]
            if truncation is None:  # at full rank, only the part in the window need be touched
                with timing.stage("quantizer"):
                    latent[shared.within(window)] = code.symbols[shared.within(tile)]
                return
            with timing.stage("quantizer"):
                parts = layer.dequantize(code, truncation)
            with timing.stage("tucker"), serial_blas.held():
                latent[shared.within(window)] = layer.reconstruct(parts)[shared.within(tile)]

        self._workers.map(restore, list(codes))
        pixels: Pixels = self._decoder.run(latent, step, self._workers.available)
        return turned_back(pixels, colours)

    def close(self) -> None:
        self._encoder.close()
        self._decoder.close()
