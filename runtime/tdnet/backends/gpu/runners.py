"""The two ways to run a graph on a stream: TensorRT, and ONNX Runtime's CUDA provider.

The CUDA context must be current in every call.
"""

import io
from contextlib import redirect_stdout
from typing import Any, NamedTuple, Protocol

from tdnet.backends import UnavailableError
from tdnet.backends.gpu.device import Device, failure
from tdnet.backends.gpu.tensorrt_engines import load_engine, tensorrt_library, tensorrt_logger
from tdnet.backends.onnx_runtime import REINSTALL, onnx_runtime, open_session, session_options
from tdnet.engine.folder import Model

CUDA_PROVIDER = "CUDAExecutionProvider"


class Tensor(NamedTuple):
    name: str
    address: int
    shape: tuple[int, ...]
    dtype: type


class Runner(Protocol):
    """One graph on one stream."""

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None: ...

    def close(self) -> None: ...


class Graphs(Protocol):
    def runner(self, graph: str, stream: Any) -> Runner: ...

    def close(self) -> None: ...


class TensorRtGraphs:
    def __init__(self, model: Model, device: Device) -> None:
        self._model, self._device = model, device
        self._library = tensorrt_library()
        self._logger = tensorrt_logger(self._library)
        try:
            self._runtime = self._library.Runtime(self._logger)
        except TypeError:  # how the bindings report a null pointer
            raise failure("TensorRT does not start", self._logger.last_error) from None
        self._engines: dict[str, Any] = {}

    def runner(self, graph: str, stream: Any) -> Runner:
        if graph not in self._engines:
            load = self._runtime.deserialize_cuda_engine
            engine = load_engine(self._library, self._model, graph, self._device, load)
            if engine is None:
                raise failure(f"TensorRT cannot load the {graph}", self._logger.last_error)
            self._engines[graph] = engine
        return _TensorRtRunner(self._engines[graph], stream, self._logger)

    def close(self) -> None:
        self._engines.clear()
        self._runtime = None


class _TensorRtRunner:
    def __init__(self, engine: Any, stream: Any, logger: Any) -> None:
        self._handle, self._logger = stream.handle, logger
        self._context = engine.create_execution_context()
        if self._context is None:
            raise failure("TensorRT cannot make an execution context", logger.last_error)

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None:
        context = self._context
        if not (
            context.set_input_shape(data.name, data.shape)
            and all(context.set_tensor_address(t.name, t.address) for t in (data, step, output))
            and context.execute_async_v3(self._handle)
        ):
            raise failure("TensorRT cannot run the engine", self._logger.last_error)

    def close(self) -> None:
        self._context = None


class CudaProviderGraphs:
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
