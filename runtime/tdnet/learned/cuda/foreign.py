"""Other libraries' arrays on a GPU become planes here, once the work that writes them is done."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tdnet.errors import TDNetError
from tdnet.learned.cuda.device import Device, gpu_module
from tdnet.learned.cuda.planes import DevicePlanes, transfers_of

_LEGACY_STREAM = 1  # the default stream's handle

Check = Callable[[tuple[int, ...], np.dtype[Any]], None]


def from_dlpack(array: Any, check: Check) -> DevicePlanes:
    """The producer makes our stream wait for whatever is still writing the array."""
    device = Device(int(array.__dlpack_device__()[1]))
    views = gpu_module("cuda.core.utils").StridedMemoryView
    with transfers_of(device) as transfers:
        view = views.from_dlpack(array, transfers.stream.handle)
        transfers.wait()  # from here on, any stream may read it
    check(view.shape, view.dtype)
    strides = view.strides and [stride * view.dtype.itemsize for stride in view.strides]
    return _planes(device, view.ptr, view.shape, view.dtype, strides, view)


def from_cuda_array_interface(array: Any, check: Check) -> DevicePlanes:
    """It waits for the work on the array's stream, or else on the default stream."""
    described = array.__cuda_array_interface__
    shape, address = tuple(described["shape"]), described["data"][0]
    check(shape, dtype := np.dtype(described["typestr"]))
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
    return _planes(device, address, shape, dtype, described.get("strides"), array)


def _planes(
    device: Device,
    address: int,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    strides: Sequence[int] | None,
    owner: object,
) -> DevicePlanes:
    """A grey picture may lack its last axis. The strides are in bytes."""
    packed = DevicePlanes.packed(device, int(address), (*map(int, shape), 1)[:3], owner, dtype)
    return replace(packed, strides=(*map(int, strides), dtype.itemsize)[:3]) if strides else packed
