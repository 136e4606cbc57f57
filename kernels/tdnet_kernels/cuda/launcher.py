"""A module launches the kernels of one cubin. The CUDA context must be current."""

from typing import Any

from pycuda import driver

from tdnet_kernels.cuda.compiler import THREADS


class Module:
    """All streams of a device share this loaded cubin."""

    def __init__(self, cubin: bytes, signatures: dict[str, str]) -> None:
        self._module = driver.module_from_buffer(cubin)
        self._functions = {
            name: self._module.get_function(name).prepare(signature)
            for name, signature in signatures.items()
        }
        self._shapes = dict.fromkeys(signatures, (THREADS, 0))
        card = driver.Context.get_device()
        major, minor = card.compute_capability()
        self.architecture: int = 10 * major + minor
        self.multiprocessors: int = card.get_attribute(driver.device_attribute.MULTIPROCESSOR_COUNT)

    def shape(self, name: str, threads: int, shared_bytes: int = 0) -> None:
        """This kernel's blocks get so many threads, and so much dynamic shared memory."""
        self._shapes[name] = threads, shared_bytes
        self._functions[name].set_attribute(  # more than 48 KiB must be asked for
            driver.function_attribute.MAX_DYNAMIC_SHARED_SIZE_BYTES, shared_bytes
        )

    def launch(self, name: str, grid: tuple[int, int, int], stream: Any, *arguments: int) -> None:
        threads, shared_bytes = self._shapes[name]
        self._functions[name].prepared_async_call(
            grid, (threads, 1, 1), stream, *arguments, shared_size=shared_bytes
        )

    def unload(self) -> None:
        self._functions.clear()
        self._module = None
