"""The cuda backend runs its graphs in ONNX Runtime's CUDA provider."""

import io
import os
from collections import deque
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

from tdnet.learned.cuda.device import Device, failure, require_driver_for
from tdnet.learned.cuda.runner import Runner, Tensor
from tdnet.learned.interface import UnavailableError
from tdnet.learned.onnx_runtime import REINSTALL, onnx_runtime, open_session, session_options
from tdnet.model.folder import Model

CUDA_PROVIDER = "CUDAExecutionProvider"
_SIZES_KEPT = 3  # each holds a session, with its own device memory
_SIZES_REMEMBERED = 8


def provider_settings(device_index: int, precision: str) -> dict[str, str]:
    """TF32's 10-bit products would move pixels by more than a level, so it must stay off.

    But `use_tf32` = 0 bars every tensor core, FP16's too, and an FP16 graph has FP32 layers. Only
    NVIDIA's own switch tells the two apart; it acts on the whole process, so it is the program's.
    """
    tensor_cores = precision == "fp16" and os.environ.get("NVIDIA_TF32_OVERRIDE") == "0"
    return {
        "device_id": str(device_index),
        "use_tf32": str(int(tensor_cores)),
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
        model, device = self._model, self._device
        settings = provider_settings(device.index, model.manifest.precision)
        settings["user_compute_stream"] = str(stream.handle)
        return _CudaProviderRunner(
            lambda: open_session(model, graph, session_options(1), CUDA_PROVIDER, settings), device
        )

    def close(self) -> None:
        """Each runner owns its sessions."""


class _CudaProviderRunner:
    """A session plans every convolution anew when its size changes, so sizes that recur get one."""

    def __init__(self, new_session: Callable[[], Any], device: Device) -> None:
        self._new_session, self._device = new_session, device
        self._sessions: dict[tuple[int, ...], Any] = {(): new_session()}  # least recent first
        self._sizes: deque[tuple[int, ...]] = deque(maxlen=_SIZES_REMEMBERED)

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None:
        session = self._session_for(data.shape)
        options = onnx_runtime().RunOptions()
        options.add_run_config_entry("disable_synchronize_execution_providers", "1")
        try:
            binding = session.io_binding()
            binds = (binding.bind_input, binding.bind_input, binding.bind_output)
            for bind, t in zip(binds, (data, step, output), strict=True):
                bind(t.name, "cuda", self._device.index, t.dtype, list(t.shape), t.address)
            session.run_with_iobinding(binding, options)
        except Exception as error:  # its error types share no base of their own
            detail = str(error).rpartition("Status Message: ")[2]
            raise failure("ONNX Runtime cannot run the graph", detail) from None

    def close(self) -> None:
        self._sessions.clear()

    def _session_for(self, size: tuple[int, ...]) -> Any:
        sessions = self._sessions
        if size in sessions:
            session = sessions.pop(size)
        elif size in self._sizes and len(sessions) < _SIZES_KEPT:
            session = self._new_session()
        else:
            session = sessions.pop(next(iter(sessions)))
            self._sizes.append(size)
        sessions[size] = session
        return session
