"""The tensorrt backend's way to run a graph."""

from typing import Any

from tdnet.backends.gpu.device import Device, failure
from tdnet.backends.gpu.runner import Runner, Tensor
from tdnet.backends.gpu.tensorrt.engines import load_engine, tensorrt_library, tensorrt_logger
from tdnet.engine.folder import Model


class TensorRtRunners:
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
