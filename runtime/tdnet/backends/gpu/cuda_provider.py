"""The cuda backend's way to run a graph: ONNX Runtime's CUDA provider."""

import io
from contextlib import redirect_stdout
from typing import Any

from tdnet.backends.base import UnavailableError
from tdnet.backends.gpu.device import Device, failure
from tdnet.backends.gpu.runner import Runner, Tensor
from tdnet.backends.onnx_runtime import REINSTALL, onnx_runtime, open_session, session_options
from tdnet.engine.folder import Model

CUDA_PROVIDER = "CUDAExecutionProvider"


class CudaProviderRunners:
    def __init__(self, model: Model, device: Device) -> None:
        self._model, self._device = model, device
        runtime = onnx_runtime()
        if CUDA_PROVIDER not in runtime.get_available_providers():
            raise UnavailableError(f"this ONNX Runtime has no CUDA provider; {REINSTALL}")
        with redirect_stdout(io.StringIO()):  # it prints, and stdout may be carrying a picture
            runtime.preload_dlls()  # finds CUDA and cuDNN where pip put them

    def runner(self, graph: str, stream: Any) -> Runner:
        settings = {
            "device_id": str(self._device.index),
            "user_compute_stream": str(stream.handle),
            "use_tf32": "0",  # its 10-bit products would move pixels by more than a level
            "cudnn_conv_algo_search": "HEURISTIC",  # the default times kernels at each new size
        }
        session = open_session(self._model, graph, session_options(1), CUDA_PROVIDER, settings)
        return _CudaProviderRunner(session, self._device.index)

    def close(self) -> None:
        """Each runner owns its session."""


class _CudaProviderRunner:
    def __init__(self, session: Any, device_index: int) -> None:
        self._session, self._device_index = session, device_index
        self._binding = session.io_binding()
        self._options = onnx_runtime().RunOptions()
        self._options.add_run_config_entry("disable_synchronize_execution_providers", "1")

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None:
        binding = self._binding
        binds = (binding.bind_input, binding.bind_input, binding.bind_output)
        try:
            for bind, t in zip(binds, (data, step, output), strict=True):
                bind(t.name, "cuda", self._device_index, t.dtype, list(t.shape), t.address)
            self._session.run_with_iobinding(binding, self._options)
        except Exception as error:  # its error types share no base of their own
            detail = str(error).rpartition("Status Message: ")[2]
            raise failure("ONNX Runtime cannot run the graph", detail) from None

    def close(self) -> None:
        self._binding = None
        self._session = None
