"""TDNet reaches a GPU through pycuda, in the primary context that TensorRT and torch use too."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from tdnet.errors import OutOfMemoryError, TDNetError, reason
from tdnet.learned.interface import UnavailableError

GPU_EXTRA = 'install the gpu extra: in a checkout, `pip install ".[gpu]"`'
_OLDEST_ARCHITECTURE = 75
_OLDEST_CUDA = 12


def gpu_module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise UnavailableError(f"{name} does not load ({reason(error)}); {GPU_EXTRA}.") from None


def _pycuda_driver() -> Any:
    """The import fails both without pycuda and without the driver, to which pycuda is linked."""
    try:
        return import_module("pycuda.driver")
    except ImportError as error:
        raise UnavailableError(
            f"a GPU needs NVIDIA's driver and pycuda, and one is missing ({reason(error)}); "
            f"use --backend cpu, or install the driver and {GPU_EXTRA}."
        ) from None


def driver_version() -> int:
    """The result is the newest CUDA that the driver supports, as 1000 x major + 10 x minor."""
    return int(_pycuda_driver().get_driver_version())


def require_driver_for(package: str, cuda_major: int) -> None:
    """What was built for one major version of CUDA runs on its drivers and on all later ones."""
    if (supported := driver_version() // 1000) < cuda_major:
        raise TDNetError(
            f"the NVIDIA driver supports CUDA {supported} and the installed {package} is for CUDA "
            f"{cuda_major}; update the driver, or install the gpu-cu12 extra in a new environment."
        )


def cuda_driver() -> Any:
    """The result is the module pycuda.driver, with CUDA started."""
    if (major := driver_version() // 1000) < _OLDEST_CUDA:
        raise UnavailableError(
            f"the NVIDIA driver supports CUDA {major} and TDNet needs {_OLDEST_CUDA}; update it."
        )
    driver = _pycuda_driver()
    try:
        driver.init()
    except driver.Error as error:
        raise UnavailableError(
            f"CUDA finds no usable GPU ({reason(error)}); check nvidia-smi and "
            "CUDA_VISIBLE_DEVICES, and start child processes with spawn, not fork."
        ) from None
    return driver


@cache
def _primary_context(index: int) -> Any:
    """It is kept for good, as pycuda's destructor would leave it pushed on the calling thread."""
    return cuda_driver().Device(index).retain_primary_context()


class Device:
    def __init__(self, index: int) -> None:
        self.driver = cuda_driver()
        self.index = index
        if not 0 <= index < (count := self.driver.Device.count()):
            raise UnavailableError(
                f"there is no GPU {index}: CUDA sees {count}, counted from 0; check --device."
            )
        with self._errors():
            device = self.driver.Device(index)
            major, minor = device.compute_capability()
            self.name: str = device.name()
            self.architecture: int = 10 * major + minor
            if self.architecture < _OLDEST_ARCHITECTURE:
                raise UnavailableError(
                    f"the GPU {self.name} is sm_{self.architecture} and TDNet needs "
                    f"sm_{_OLDEST_ARCHITECTURE}; use --backend cpu."
                )
            self._context = _primary_context(index)

    @contextmanager
    def current(self) -> Iterator[None]:
        """The context is current on this thread while this lasts, whichever thread it is."""
        with self._errors():
            self._context.push()
            try:
                yield
            finally:
                self.driver.Context.pop()

    def memory_in_use(self) -> int:
        """The count is in bytes, over all processes on the card."""
        with self.current():
            free, total = self.driver.mem_get_info()
        return int(total - free)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except self.driver.MemoryError as error:
            raise _out_of_memory(reason(error)) from None
        except self.driver.Error as error:
            raise TDNetError(f"CUDA failed ({reason(error)}); run `tdnet doctor`.") from None


def failure(what: str, cause: BaseException | str, other_cure: str = "") -> TDNetError:
    """TensorRT and ONNX Runtime tell of a lack of memory only in their errors' text."""
    detail = reason(cause or "it gives no reason")
    if any(words in detail.lower() for words in ("out of memory", "outofmemory", "to allocate")):
        return _out_of_memory(detail)
    return TDNetError(f"{what} ({detail}); run `tdnet doctor`{other_cure}.")


def _out_of_memory(detail: str) -> TDNetError:
    return OutOfMemoryError(
        f"the GPU is out of memory ({detail}); free some, pick another --device, "
        "or use --backend cpu."
    )
