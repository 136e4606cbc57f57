"""Pictures in device memory: ours, which other libraries take with no copy, and theirs."""

import math
import os
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.learned.cuda import dlpack
from tdnet.learned.cuda.device import Device, gpu_module
from tdnet.learned.cuda.views import View, courier_at
from tdnet.support import forks

_LEGACY_STREAM = 1  # the default stream's handle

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
    def copy_of(cls, source: View) -> "DeviceArray":
        array = cls(source.device, source.shape)
        source.copy_to(array.view())
        return array

    def view(self) -> View:
        return View.packed(self._device, self.address, self.shape, owner=self)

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
            return self.view().download().__dlpack__(max_version=max_version)
        if dl_device not in (None, place):
            raise BufferError(f"the picture is on GPU {place[1]}; take it there, then move it.")
        owner = DeviceArray.copy_of(self.view()) if copy else self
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


def from_dlpack(array: Any, check: ShapeCheck) -> View:
    """The producer makes our stream wait for whatever is still writing the array."""
    device = Device(int(array.__dlpack_device__()[1]))
    with courier_at(device) as courier:
        try:
            capsule = array.__dlpack__(stream=courier.stream.handle, max_version=dlpack.VERSION)
        except TypeError:  # a producer from before versions
            capsule = array.__dlpack__(stream=courier.stream.handle)
        courier.wait()  # from here on, any stream may read it
    tensor = dlpack.tensor_in(capsule)
    shape = tuple(tensor.shape[: tensor.ndim])
    check(shape, (tensor.code, tensor.bits, tensor.lanes) == dlpack.UINT8)
    strides = tensor.strides[: tensor.ndim] if tensor.strides else None
    return _view(device, tensor.data + tensor.byte_offset, shape, strides, capsule)


def from_cuda_array_interface(array: Any, check: ShapeCheck) -> View:
    """Waits for the work on the array's stream, or else on the default stream."""
    described = array.__cuda_array_interface__
    shape, address = tuple(described["shape"]), described["data"][0]
    check(shape, np.dtype(described["typestr"]) == np.uint8)
    if described.get("mask") is not None:
        raise TDNetError("cannot encode a masked array; give the mask as an alpha channel.")
    Device(0)  # starts CUDA, or says why it cannot
    cuda = gpu_module("cuda.bindings.driver")  # pycuda lacks these two calls
    ordinal = cuda.CUpointer_attribute.CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL
    status, index = cuda.cuPointerGetAttribute(ordinal, address)
    if status != cuda.CUresult.CUDA_SUCCESS:
        raise TDNetError("the array's memory is not on a GPU of this process; give a live array.")
    with (device := Device(index)).current():
        (status,) = cuda.cuStreamSynchronize(described.get("stream") or _LEGACY_STREAM)
        if status != cuda.CUresult.CUDA_SUCCESS:
            raise TDNetError("the work on the array's stream failed; mend what wrote the array.")
    return _view(device, address, shape, described.get("strides"), array)


def _view(
    device: Device, address: int, shape: Sequence[int], strides: Sequence[int] | None, owner: object
) -> View:
    """A grey picture may lack its last axis."""
    packed = View.packed(device, int(address), (*map(int, shape), 1)[:3], owner)
    return replace(packed, strides=(*map(int, strides), 1)[:3]) if strides else packed


def _free(device: Device, memory: Any, process: int) -> None:
    if os.getpid() != process:
        forks.abandon(memory)
        return
    with suppress(TDNetError), device.current():
        memory.free()
