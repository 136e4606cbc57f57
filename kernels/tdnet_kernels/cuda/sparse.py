"""These 16-bit integers are dense on the device and on the host, and sparse on the way down."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels.cuda.compiler import THREADS
from tdnet_kernels.cuda.memory import DeviceBuffer, MirroredBuffer, wait_for

_RUN = 32 * THREADS  # values to a block of sparse.cu
_SHORT = 2  # bytes


class SparseBuffer:
    """`launch` is that of the loaded Kernels."""

    def __init__(self, launch: Callable[..., None], stream: Any) -> None:
        self._launch, self._stream = launch, stream
        self._dense = DeviceBuffer()
        self._index = MirroredBuffer(stream)  # the masks, then each run's count
        self._packed = MirroredBuffer(stream)
        self._runs = 0

    def reserve(self, count: int) -> None:
        self._runs = -(-count // _RUN)
        self._dense.reserve(self._size * _SHORT)
        self._index.reserve((self._runs * (THREADS + 1),), np.int32)
        self._packed.reserve((self._size,), np.int16)

    @property
    def address(self) -> int:
        return self._dense.address

    def clear(self) -> None:
        self._dense.clear(self._size * _SHORT, self._stream)

    def download(self) -> None:
        """It waits once, since only the masks tell how many values there are to fetch."""
        self._run("mark_nonzero")
        self._run("pack_nonzero", self._packed.address)
        self._index.download()
        wait_for(self._stream)
        if self._packed.reserve((int(self._masks_and_counts()[1].sum()),), np.int16).size:
            self._packed.download()

    def downloaded(self) -> NDArray[np.int16]:
        """The new array has what `download` brought, once the stream has been waited for."""
        masks, values = self._masks_and_counts()[0], np.zeros(self._size, np.int16)
        marked = np.unpackbits(masks.view(np.uint8), bitorder="little").view(np.bool_)
        values[np.flatnonzero(marked)] = self._packed.host
        return values

    def free(self) -> None:
        for buffer in (self._dense, self._index, self._packed):
            buffer.free()
        self._stream = None

    @property
    def _size(self) -> int:
        return self._runs * _RUN

    def _masks_and_counts(self) -> tuple[NDArray[np.uint32], NDArray[np.int32]]:
        masks, counts = np.split(self._index.host, [self._runs * THREADS])
        return masks.view(np.uint32), counts

    def _run(self, kernel: str, *more: int) -> None:
        masks = self._index.address
        counts = masks + self._masks_and_counts()[0].nbytes
        self._launch(kernel, (self._runs, 1, 1), self._stream, self.address, masks, counts, *more)
