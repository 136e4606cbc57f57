"""Where the graphs and the Tucker layer run. A backend does nothing else."""

from importlib.util import find_spec

from tdnet.backends.base import Backend, UnavailableError
from tdnet.engine.folder import Model
from tdnet.errors import TDNetError, notify
from tdnet.support.threads import Workers

BACKENDS = ("tensorrt", "cuda", "cpu")  # best first


def check_choice(name: str | None, device: int | None) -> None:
    if name is not None and name not in BACKENDS:
        raise TDNetError(f"there is no backend {name!r}; choose from {', '.join(BACKENDS)}.")
    if name == "cpu" and device is not None:
        raise TDNetError("the cpu backend has no device to pick; drop --device.")


def open_backend(name: str | None, model: Model, workers: Workers, device: int | None) -> Backend:
    """The backend asked for, or with None the best that works. Asking for a device means a GPU."""
    check_choice(name, device)
    if name == "cpu":
        from tdnet.backends.cpu.backend import CpuBackend

        return CpuBackend(model, workers)
    if name is not None:
        from tdnet.backends.gpu.device import driver_version

        driver_version()  # with no driver, fail before the slow imports
        from tdnet.backends.gpu.backend import GpuBackend

        return GpuBackend(name, model, device or 0)
    *preferred, last = BACKENDS if device is None else BACKENDS[:-1]
    for candidate in preferred if find_spec("pycuda") else ():  # spares a CPU install the imports
        try:
            return open_backend(candidate, model, workers, device)
        except UnavailableError:
            continue
        except TDNetError as error:
            notify(f"the {candidate} backend is installed but was passed over: {error}")
    return open_backend(last, model, workers, device)
