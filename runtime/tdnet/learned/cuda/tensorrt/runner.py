"""The tensorrt backend runs each graph as an engine."""

from typing import Any

from tdnet.learned.cuda.cache import keep, recall
from tdnet.learned.cuda.device import Device, failure
from tdnet.learned.cuda.runner import Runner, Tensor
from tdnet.learned.cuda.tensorrt.engines import (
    GRAPHS,
    engine_name,
    has_engine,
    library_for,
    load_engine,
    refuse_failed_build,
)
from tdnet.learned.cuda.tensorrt.libraries import Release, is_rtx, tensorrt_logger
from tdnet.model.folder import Model


class TensorRtRunners:
    def __init__(self, model: Model, device: Device) -> None:
        self._model, self._device = model, device
        self._library = library_for(model, device)
        self._release = Release.of(self._library)
        for graph in GRAPHS:
            if not has_engine(self._release, model, graph, device):
                refuse_failed_build(self._release, model, graph, device)
        self._logger = tensorrt_logger(self._library)
        try:
            self._runtime = self._library.Runtime(self._logger)
        except TypeError:  # how the bindings report a null pointer
            raise failure("TensorRT does not start", self._logger.last_error) from None
        self._engines: dict[str, Any] = {}
        self._compiled: dict[str, _CompiledKernels] = {}  # TensorRT-RTX only

    def runner(self, graph: str, stream: Any) -> Runner:
        if graph not in self._engines:
            self._load(graph)
        engine, compiled = self._engines[graph], self._compiled.get(graph)
        context = engine.create_execution_context(*([compiled.config] if compiled else []))
        if context is None:
            raise failure("TensorRT cannot make an execution context", self._logger.last_error)
        if compiled:
            compiled.save()  # now, since a process may be killed and never close
        return _TensorRtRunner(context, stream, self._logger)

    def close(self) -> None:
        while self._compiled:  # saved again, with the kernels for the sizes that were since seen
            self._compiled.popitem()[1].save()
        self._engines.clear()
        self._runtime = None

    def _load(self, graph: str) -> None:
        load = self._runtime.deserialize_cuda_engine
        engine = load_engine(self._library, self._model, graph, self._device, load)
        if engine is None:
            raise failure(f"TensorRT cannot load the {graph}", self._logger.last_error)
        if is_rtx(self._library):
            name = engine_name(self._release, self._model, graph, self._device)
            self._compiled[graph] = _CompiledKernels(self._library, engine, f"{name}.kernels")
        self._engines[graph] = engine


class _CompiledKernels:
    """An engine's contexts, and later starts, share this runtime cache of TensorRT-RTX."""

    def __init__(self, library: Any, engine: Any, name: str) -> None:
        self._name = name
        self.config = engine.create_runtime_config()
        self._cache = self.config and self.config.create_runtime_cache()
        if self._cache is None:
            raise failure(
                "TensorRT cannot make a runtime cache", tensorrt_logger(library).last_error
            )
        if stored := recall(name):
            self._cache.deserialize(stored)  # refuses one from another driver, and stays empty
        self.config.set_runtime_cache(self._cache)
        self.config.cuda_graph_strategy = library.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE

    def save(self) -> None:
        if (serialised := self._cache.serialize()) is not None:
            keep(self._name, bytes(serialised))


class _TensorRtRunner:
    def __init__(self, context: Any, stream: Any, logger: Any) -> None:
        self._context, self._handle, self._logger = context, stream.handle, logger

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None:
        context, profile = self._context, int(data.shape[0] > 1)
        if not (
            (
                profile == context.active_optimization_profile
                or context.set_optimization_profile_async(profile, self._handle)
            )
            and context.set_input_shape(data.name, data.shape)
            and all(context.set_tensor_address(t.name, t.address) for t in (data, step, output))
            and context.execute_async_v3(self._handle)
        ):
            raise failure("TensorRT cannot run the engine", self._logger.last_error)

    def close(self) -> None:
        self._context = None
