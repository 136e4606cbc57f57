"""ONNX Runtime's sessions run where they were asked to, or not at all."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.errors import TDNetError, reason
from tdnet.learned.interface import UnavailableError
from tdnet.model.folder import Model, ports_of
from tdnet.support import timing

REINSTALL = (
    "run `pip uninstall -y onnxruntime onnxruntime-gpu`, then install one of them again "
    "(onnxruntime-gpu for CUDA)."
)


def onnx_runtime() -> Any:
    try:
        import onnxruntime

        onnxruntime.get_available_providers()  # absent when one package has removed the other
    except (ImportError, AttributeError) as error:
        raise UnavailableError(
            f"ONNX Runtime does not load ({reason(error)}); {REINSTALL}"
        ) from None
    return onnxruntime


def session_options(threads: int) -> Any:
    options = onnx_runtime().SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # failures reach the user as our one line
    options.enable_mem_pattern = False  # it would keep a plan for every picture size it has seen
    options.add_session_config_entry("session.force_spinning_stop", "1")  # CABAC needs the cores
    return options


def open_session(
    model: Model, graph: str, options: Any, provider: str, settings: dict[str, str] | None = None
) -> Any:
    runtime, onnx = onnx_runtime(), model.graph(graph)
    try:
        session = runtime.InferenceSession(
            onnx, options, providers=[(provider, settings or {})], enable_fallback=0
        )
    except Exception as error:  # its error types share no base of their own
        raise TDNetError(
            f"ONNX Runtime cannot load the {graph} on {provider} ({reason(error)}); "
            "run `tdnet doctor`."
        ) from error
    if provider not in session.get_providers():
        raise TDNetError(
            f"ONNX Runtime could not start its {provider}; install its CUDA and cuDNN 9, "
            "for example with `pip install 'onnxruntime-gpu[cuda,cudnn]'`."
        )
    return session


class CpuGraph:
    """This is one of a model's graphs, which loads on first use for each count of threads."""

    def __init__(self, model: Model, name: str) -> None:
        self._model, self._name = model, name
        self._sessions: dict[int, Any] = {}
        self._lock = threading.Lock()

    def run(self, array: NDArray[Any], step: float, threads: int) -> Any:
        session = self._session(threads)
        inputs = {ports_of(self._name)[0]: array[None], "step": np.array([step], np.float32)}
        with timing.stage(self._name):
            return session.run(None, inputs)[0][0]

    def close(self) -> None:
        self._sessions.clear()

    def _session(self, threads: int) -> Any:
        with self._lock:
            if threads not in self._sessions:
                with timing.stage("load"):
                    self._sessions[threads] = open_session(
                        self._model, self._name, session_options(threads), "CPUExecutionProvider"
                    )
            return self._sessions[threads]
