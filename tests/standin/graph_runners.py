"""Doubles for what needs a real GPU: running a TensorRT engine, and the CUDA provider.

Both queue a CPU run of the same ONNX graph on the stand-in's stream, at the bound addresses, and
refuse what the real ones are documented to refuse. Engines are still built by real TensorRT-RTX.
"""

import ctypes
import hashlib
import math
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import onnxruntime
import tensorrt_rtx

from tdnet.learned.cuda.tensorrt import engines

CpuSession = onnxruntime.InferenceSession
_DTYPES = {"tensor(float)": np.float32, "tensor(uint8)": np.uint8}
_real_build = engines.build_engine
ENGINES = {}  # an engine's hash: its graph, and its profiles


def _cpu_session(graph):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return CpuSession(graph, options, providers=["CPUExecutionProvider"])


def _on_device(driver, address, shape, dtype):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    assert address % 256 == 0, "TensorRT needs addresses aligned to 256 bytes"
    assert driver.library.standin_holds(address, size), "a tensor overruns its device buffer"
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def _enqueue(driver, stream, session, shapes, addresses):
    def run():
        inputs = {
            port.name: _on_device(
                driver, addresses[port.name], shapes[port.name], _DTYPES[port.type]
            )
            for port in session.get_inputs()
        }
        (port,), (output,) = session.get_outputs(), session.run(None, inputs)
        assert tuple(shapes.get(port.name, output.shape)) == output.shape
        _on_device(driver, addresses[port.name], output.shape, output.dtype)[:] = output

    return driver.enqueue(stream, run)


class ExecutionContext:
    def __init__(self, driver, session, profiles):
        self._driver, self._session, self._profiles = driver, session, profiles
        self._names = {port.name for port in (*session.get_inputs(), *session.get_outputs())}
        self._shapes, self._addresses = {"step": (1,)}, {}
        self.active_optimization_profile = 0

    def set_optimization_profile_async(self, profile_index, stream_handle):
        """Shapes and addresses must then be set again."""
        self._shapes, self._addresses = {"step": (1,)}, {}
        self.active_optimization_profile = profile_index
        return bool(stream_handle) and profile_index < len(self._profiles)

    def set_input_shape(self, name, shape):
        self._shapes[name] = tuple(shape)
        least, _, most = self._profiles[self.active_optimization_profile]
        fits = all(a <= b <= c for a, b, c in zip(least, shape, most, strict=True))
        return fits and name == self._session.get_inputs()[0].name

    def set_tensor_address(self, name, memory):
        self._addresses[name] = memory
        return name in self._names and type(memory) is int

    def execute_async_v3(self, stream_handle):
        if self._addresses.keys() != self._names or not stream_handle:
            return False
        bound = dict(self._shapes), dict(self._addresses)
        return _enqueue(self._driver, stream_handle, self._session, *bound)

    def __del__(self):
        if not self._driver["context_depth"]:
            self._driver["calls_without_context"] += 1


class RuntimeCache:
    def __init__(self):
        self.kernels = b""

    def deserialize(self, blob):
        self.kernels = bytes(blob)
        return True

    def serialize(self):
        return memoryview(self.kernels)


class RuntimeConfig:
    __slots__ = ("cache", "cuda_graph_strategy")

    def create_runtime_cache(self):
        return RuntimeCache()

    def set_runtime_cache(self, cache):
        self.cache = cache
        return True


class Engine:
    def __init__(self, driver, graph, profiles):
        self._driver, self._session, self._profiles = driver, _cpu_session(graph), profiles
        self._kernels = hashlib.sha256(graph).digest()

    def create_runtime_config(self):
        return RuntimeConfig()

    def create_execution_context(self, runtime_config):
        """As TensorRT-RTX does, it puts the kernels into its cache here."""
        strategy = runtime_config.cuda_graph_strategy
        assert strategy == tensorrt_rtx.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE
        runtime_config.cache.kernels = self._kernels
        return ExecutionContext(self._driver, self._session, self._profiles)


class Runtime:
    def __init__(self, driver, logger):
        assert isinstance(logger, tensorrt_rtx.ILogger)
        self._driver, self._logger = driver, logger

    def deserialize_cuda_engine(self, serialized_engine):
        assert self._driver["context_depth"], "an engine was loaded outside our CUDA context"
        known = ENGINES.get(hashlib.sha256(serialized_engine).digest())
        if known is None:
            self._logger.log(tensorrt_rtx.ILogger.Severity.ERROR, "Version tag does not match")
        return known and Engine(self._driver, *known)


def recording_build(library, model, graph, device):
    engine = _real_build(library, model, graph, device)
    profiles = engines.profiles(model, graph)
    ENGINES[hashlib.sha256(engine).digest()] = model.graph(graph), profiles
    return engine


class Binding:
    def __init__(self, device):
        self._device = device
        self.shapes, self.addresses = {}, {}

    def bind_input(self, name, device_type, device_id, element_type, shape, buffer_ptr):
        assert (device_type, device_id) == ("cuda", self._device)
        assert element_type in _DTYPES.values()
        self.shapes[name], self.addresses[name] = shape, buffer_ptr

    bind_output = bind_input


class CudaSession:
    def __init__(self, driver, graph, settings):
        assert all(isinstance(value, str) for value in settings.values())
        self._driver, self._session, self._settings = driver, _cpu_session(graph), settings

    def get_providers(self):
        return ["CUDAExecutionProvider", "CPUExecutionProvider"]

    def io_binding(self):
        return Binding(int(self._settings["device_id"]))

    def run_with_iobinding(self, iobinding, run_options):
        assert run_options.get_run_config_entry("disable_synchronize_execution_providers") == "1"
        stream = int(self._settings["user_compute_stream"])
        bound = dict(iobinding.shapes), dict(iobinding.addresses)
        assert _enqueue(self._driver, stream, self._session, *bound)


@contextmanager
def installed(driver):
    def session(graph, sess_options=None, providers=(), **more):
        if providers and providers[0][0] == "CUDAExecutionProvider":
            return CudaSession(driver, graph, providers[0][1])
        return CpuSession(graph, sess_options, providers=providers, **more)

    with ExitStack() as patches:
        for owner, name, double in (
            (onnxruntime, "InferenceSession", session),
            (onnxruntime, "preload_dlls", lambda: print("Failed to load libcublas")),
            (tensorrt_rtx, "Runtime", lambda logger: Runtime(driver, logger)),
            (engines, "build_engine", recording_build),
        ):
            patches.enter_context(mock.patch.object(owner, name, double))
        yield
