"""Pictures in device memory: ours, which other libraries take with no copy, and theirs."""

import ctypes
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from tdnet.backends.gpu import dlpack
from tdnet.backends.gpu.device import Device, driver_library
from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.support import forks

_STAGED_BYTES = 4 << 20
_LEGACY_STREAM = 1  # the default stream's handle
_DEVICE_ORDINAL = 9  # CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL

ShapeCheck = Callable[[tuple[int, ...], bool], None]  # given a shape, and whether it is of uint8


class DeviceArray:
    """uint8 in C order on a GPU, for `torch.from_dlpack`, `cupy.from_dlpack` and their like.

    It is handed out only once it is whole, so any stream may use it at once. Its memory lasts while
    it or anything made from it does, and freeing that waits for work on the device.
    """

    dtype = np.dtype(np.uint8)

    def __init__(self, device: Device, shape: tuple[int, ...]) -> None:
        self.shape, self._device = shape, device
        with device.current():
            memory = device.driver.mem_alloc(math.prod(shape))
        self.address = int(memory)
        weakref.finalize(self, _free, device, memory, os.getpid())

    @classmethod
    def of(cls, pixels: Pixels, device: Device) -> "DeviceArray":
        array = cls(device, pixels.shape)
        with _courier(device) as courier:
            courier.upload(pixels.reshape(-1), array.address)
        return array

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        data = (self.address, False)
        return {"version": 3, "shape": self.shape, "typestr": "|u1", "data": data, "strides": None}

    def __dlpack_device__(self) -> tuple[int, int]:
        return dlpack.CUDA, self._device.index

    def __dlpack__(
        self,
        *,
        stream: int | None = None,
        max_version: tuple[int, int] | None = None,
        dl_device: tuple[int, int] | None = None,
        copy: bool | None = None,
    ) -> Any:
        place = self.__dlpack_device__()
        if dl_device == (dlpack.CPU, 0) and copy is not False:
            return self._on_host().__dlpack__(max_version=max_version)
        if dl_device not in (None, place):
            raise BufferError(f"the picture is on GPU {place[1]}; take it there, then move it.")
        owner = DeviceArray.of(self._on_host(), self._device) if copy else self
        # NumPy makes the capsule and never reads the memory. Its deleter is native, so a consumer
        # may call it on any thread, and it lets go of `owner`.
        holder = SimpleNamespace(owner=owner, __array_interface__=owner.__cuda_array_interface__)
        capsule = np.asarray(holder).__dlpack__(max_version=max_version)
        tensor = dlpack.tensor_in(capsule)
        tensor.device_kind, tensor.device_index = place
        return capsule

    def __array__(self, *_: object, **__: object) -> Pixels:
        raise TypeError('the picture is on a GPU; copy it with np.from_dlpack(it, device="cpu").')

    def __repr__(self) -> str:
        return f"<uint8 array of shape {self.shape} on GPU {self._device.index}>"

    def _on_host(self) -> Pixels:
        with _courier(self._device) as courier:
            return courier.download(self.address, self.shape, None)


def from_dlpack(array: Any, check: ShapeCheck) -> Pixels:
    """A host copy. The producer makes our stream wait for whatever is still writing the array."""
    with _courier(Device(int(array.__dlpack_device__()[1]))) as courier:
        try:
            capsule = array.__dlpack__(stream=courier.stream.handle, max_version=dlpack.VERSION)
        except TypeError:  # a producer from before versions
            capsule = array.__dlpack__(stream=courier.stream.handle)
        tensor = dlpack.tensor_in(capsule)
        shape = tuple(tensor.shape[: tensor.ndim])
        check(shape, (tensor.code, tensor.bits, tensor.lanes) == dlpack.UINT8)
        strides = tensor.strides[: tensor.ndim] if tensor.strides else None
        return courier.download(tensor.data + tensor.byte_offset, shape, strides)


def from_cuda_array_interface(array: Any, check: ShapeCheck) -> Pixels:
    """A host copy, made after the work on the array's stream, or else on the default stream."""
    described = array.__cuda_array_interface__
    shape, address = tuple(described["shape"]), described["data"][0]
    check(shape, np.dtype(described["typestr"]) == np.uint8)
    if described.get("mask") is not None:
        raise TDNetError("cannot encode a masked array; give the mask as an alpha channel.")
    Device(0)  # starts CUDA, or says why it cannot
    library, index = driver_library(), ctypes.c_int()
    if library.cuPointerGetAttribute(
        ctypes.byref(index), _DEVICE_ORDINAL, ctypes.c_void_p(address)
    ):
        raise TDNetError("the array's memory is not on a GPU of this process; give a live array.")
    with _courier(Device(index.value)) as courier:
        if library.cuStreamSynchronize(ctypes.c_void_p(described.get("stream") or _LEGACY_STREAM)):
            raise TDNetError("the work on the array's stream failed; mend what wrote the array.")
        return courier.download(address, shape, described.get("strides"))


def _free(device: Device, memory: Any, process: int) -> None:
    if os.getpid() != process:
        forks.abandon(memory)
        return
    with suppress(TDNetError), device.current():
        memory.free()


class _Courier:
    """A stream and a little pinned memory, through which whole arrays cross the bus."""

    def __init__(self, device: Device) -> None:
        from tdnet_kernels.cuda.memory import new_stream, wait_for

        self.lock, self.stream = threading.Lock(), new_stream()
        self._driver, self._wait = device.driver, partial(wait_for, self.stream)
        self._pinned = device.driver.pagelocked_empty(_STAGED_BYTES, np.uint8)

    def upload(self, source: Pixels, address: int) -> None:
        for start, part, pinned in self._parts(source):
            pinned[:] = part
            self._driver.memcpy_htod_async(address + start, pinned, self.stream)
            self._wait()

    def download(self, address: int, shape: Sequence[int], strides: Sequence[int] | None) -> Pixels:
        """Fetches the span of memory that the array lies in. Strides may be negative."""
        strides = strides or [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        reaches = [(side - 1) * stride for side, stride in zip(shape, strides, strict=True)]
        before = -sum(reach for reach in reaches if reach < 0)
        span = np.empty(sum(map(abs, reaches)) + 1, np.uint8)
        for start, part, pinned in self._parts(span):
            self._driver.memcpy_dtoh_async(pinned, address - before + start, self.stream)
            self._wait()
            part[:] = pinned
        return np.ascontiguousarray(np.ndarray(shape, np.uint8, span, before, strides))

    def _parts(self, flat: Pixels) -> Iterator[tuple[int, Pixels, Pixels]]:
        for start in range(0, flat.size, _STAGED_BYTES):
            part = flat[start : start + _STAGED_BYTES]
            yield start, part, self._pinned[: part.size]


_couriers: dict[int, _Courier] = {}


@contextmanager
def _courier(device: Device) -> Iterator[_Courier]:
    with device.current():
        if device.index not in _couriers:
            made = _Courier(device)
            forks.abandon(made)  # arrays outlive any Codec, so this is kept for good
            _couriers.setdefault(device.index, made)
        with _couriers[device.index].lock:
            yield _couriers[device.index]
