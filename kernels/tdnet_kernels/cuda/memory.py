"""These streams and buffers are kept between calls. The CUDA context must be current."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pycuda import driver

_NON_BLOCKING = 1  # CU_STREAM_NON_BLOCKING, for which pycuda has no name


def new_stream() -> Any:
    """It neither waits for the default stream, on which torch works, nor holds it up."""
    return driver.Stream(_NON_BLOCKING)


def wait_for(stream: Any) -> None:
    """Sleep until its work is done. Synchronising the stream itself would spin a core."""
    flags = driver.event_flags
    driver.Event(flags.BLOCKING_SYNC | flags.DISABLE_TIMING).record(stream).synchronize()


def _grown(size: int, needed: int) -> int:
    """Freeing memory stalls every stream, so batches that vary a little must not keep doing it."""
    return max(needed, size + size // 4)


class DeviceBuffer:
    """It grows when it must and never shrinks. A failed growth leaves it empty and usable."""

    def __init__(self) -> None:
        self._memory: Any = None
        self._size = 0

    def reserve(self, size: int) -> int:
        """The address has at least `size` bytes. The contents are lost if it had to grow."""
        if size > self._size:
            size = _grown(self._size, size)
            self.free()
            self._memory, self._size = driver.mem_alloc(size), size
        return self.address

    @property
    def address(self) -> int:
        return 0 if self._memory is None else int(self._memory)

    def clear(self, size: int, stream: Any) -> None:
        driver.memset_d8_async(self.address, 0, size, stream)

    def free(self) -> None:
        memory, self._memory, self._size = self._memory, None, 0
        if memory is not None:
            memory.free()


class MirroredBuffer:
    """It has pinned host memory, and a twin on the device."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._device = DeviceBuffer()
        self._pinned: NDArray[np.uint8] = np.empty(0, np.uint8)
        self.host: NDArray[Any] = self._pinned

    def reserve(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """`host` becomes an array of this shape, for the next upload or download."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._device.reserve(size)
        if size > self._pinned.size:
            self._pinned = driver.pagelocked_empty(_grown(self._pinned.size, size), np.uint8)
        self.host = self._pinned[:size].view(dtype).reshape(shape)
        return self.host

    @property
    def address(self) -> int:
        return self._device.address

    def upload(self) -> None:
        driver.memcpy_htod_async(self.address, self.host, self._stream)

    def download(self) -> None:
        driver.memcpy_dtoh_async(self.host, self.address, self._stream)

    def free(self) -> None:
        self._device.free()
        self.host = self._pinned = np.empty(0, np.uint8)
        self._stream = None
