"""The cuda backend's way to run a graph: ONNX Runtime's CUDA provider."""

import io
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

from tdnet.learned.base import UnavailableError
from tdnet.learned.cuda.device import Device, failure, require_driver_for
from tdnet.learned.cuda.runner import Runner, Tensor
from tdnet.learned.cuda.turnstile import TURNSTILE
from tdnet.learned.onnx_runtime import REINSTALL, onnx_runtime, open_session, session_options
from tdnet.model.folder import Model

CUDA_PROVIDER = "CUDAExecutionProvider"
_SIZES_KEPT = 3  # each holds a session, with its own device memory
_SIZES_REMEMBERED = 8
_REPLAY_SWITCH = "TDNET_CUDA_GRAPHS"  # off unless it is 1: a capture breaks the program's threads
_RUNS_BEFORE_CAPTURE = 3  # a capture costs some more runs, and ties up a session


def provider_settings(device_index: int, precision: str, replays: bool = False) -> dict[str, str]:
    """TF32's 10-bit products would move pixels by more than a level, so it must stay off.

    But `use_tf32` = 0 bars every tensor core, FP16's too, and an FP16 graph has FP32 layers. Only
    NVIDIA's own switch tells the two apart; it acts on the whole process, so it is the program's.
    """
    tensor_cores = precision == "fp16" and os.environ.get("NVIDIA_TF32_OVERRIDE") == "0"
    return {
        "device_id": str(device_index),
        "use_tf32": str(int(tensor_cores)),
        "enable_cuda_graph": str(int(replays)),
        "cudnn_conv_algo_search": "HEURISTIC",  # the default times kernels at each new size
    }


class CudaProviderRunners:
    def __init__(self, model: Model, device: Device) -> None:
        self._model, self._device = model, device
        runtime = onnx_runtime()
        if CUDA_PROVIDER not in runtime.get_available_providers():
            raise UnavailableError(f"this ONNX Runtime has no CUDA provider; {REINSTALL}")
        if built_for := getattr(runtime, "cuda_version", None):
            require_driver_for("ONNX Runtime", int(built_for.split(".")[0]))
        with redirect_stdout(io.StringIO()):  # it prints, and stdout may be carrying a picture
            runtime.preload_dlls()  # finds CUDA and cuDNN where pip put them

    def runner(self, graph: str, stream: Any) -> Runner:
        model, device, replays = self._model, self._device, os.environ.get(_REPLAY_SWITCH) == "1"
        settings = provider_settings(device.index, model.manifest.precision, replays)
        settings["user_compute_stream"] = str(stream.handle)
        return (_ReplayingRunner if replays else _CudaProviderRunner)(
            lambda: open_session(model, graph, session_options(1), CUDA_PROVIDER, settings), device
        )

    def close(self) -> None:
        """Each runner owns its sessions."""


@dataclass
class _Session:
    inference: Any
    tensors: tuple[Tensor, ...] = ()  # of its last run
    runs: int = 0  # in a row with those
    is_captured: bool = False


class _CudaProviderRunner:
    """A session plans every convolution anew when its size changes, so sizes that recur get one."""

    def __init__(self, new_session: Callable[[], Any], device: Device) -> None:
        self._new_session, self._device = new_session, device
        # The least recent comes first.
        self._sessions: dict[tuple[int, ...], _Session] = {(): _Session(new_session())}
        self._sizes: deque[tuple[int, ...]] = deque(maxlen=_SIZES_REMEMBERED)

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None:
        self._run(self._session_for(data.shape).inference, (data, step, output))

    def close(self) -> None:
        self._sessions.clear()

    def _run(self, inference: Any, tensors: tuple[Tensor, ...], as_graph: bool = False) -> None:
        options = onnx_runtime().RunOptions()
        options.add_run_config_entry("disable_synchronize_execution_providers", "1")
        options.add_run_config_entry("gpu_graph_id", "0" if as_graph else "-1")
        try:
            binding = inference.io_binding()
            binds = (binding.bind_input, binding.bind_input, binding.bind_output)
            for bind, t in zip(binds, tensors, strict=True):
                bind(t.name, "cuda", self._device.index, t.dtype, list(t.shape), t.address)
            inference.run_with_iobinding(binding, options)
        except Exception as error:  # its error types share no base of their own
            detail = str(error).rpartition("Status Message: ")[2]
            cure = f", or unset {_REPLAY_SWITCH}" if as_graph else ""
            raise failure("ONNX Runtime cannot run the graph", detail, cure) from None

    def _session_for(self, size: tuple[int, ...]) -> _Session:
        sessions = self._sessions
        if size in sessions:
            session = sessions.pop(size)
        elif not sessions or (size in self._sizes and len(sessions) < _SIZES_KEPT):
            session = _Session(self._new_session())
        else:
            session = sessions.pop(next(iter(sessions)))
            self._sizes.append(size)
        sessions[size] = session
        return session


class _ReplayingRunner(_CudaProviderRunner):
    """Captures a run that keeps recurring as a CUDA graph, and replays it from then on.

    The provider keeps a graph for the thread that captured it, so one thread makes all the runs.
    """

    def __init__(self, new_session: Callable[[], Any], device: Device) -> None:
        super().__init__(new_session, device)
        self._helper = ThreadPoolExecutor(1, thread_name_prefix="tdnet-graph")
        self._helpers_id = self._helper.submit(threading.get_ident).result()

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None:
        session, tensors = self._session_for(data.shape), (data, step, output)
        if tensors != session.tensors:
            if session.is_captured:  # a replay ignores what is bound, and a new plan would spoil it
                session = self._sessions[data.shape] = _Session(self._new_session())
            session.tensors, session.runs = tensors, 0
        session.runs += 1
        if session.is_captured or session.runs <= _RUNS_BEFORE_CAPTURE:
            self._run_on_helper(session)
            return
        with TURNSTILE.alone_with(self._helpers_id) as is_alone:
            session.is_captured, session.runs = is_alone, 0
            try:
                self._run_on_helper(session)
            except BaseException:
                del self._sessions[data.shape]  # it may hold half a graph
                raise

    def close(self) -> None:
        super().close()
        self._helper.shutdown(wait=False)  # the garbage collector may be closing us on that thread

    def _run_on_helper(self, session: _Session) -> None:
        def run() -> None:
            with self._device.current_for_helper():
                self._run(session.inference, session.tensors, session.is_captured)

        future = self._helper.submit(run)
        try:
            future.result()
        finally:  # after an interrupt too, since the stream is the helper's until then
            wait([future])
