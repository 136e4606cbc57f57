"""Callers get decoded pixels on a GPU as this array, which other libraries take with no copy."""

from typing import Any

from tdnet.images.pixels import Pixels
from tdnet.learned.cuda.device import gpu_module
from tdnet.learned.cuda.planes import DevicePlanes

_CPU, _CUDA = 1, 2  # DLPack's kinds of device
_NO_STREAM = -1


class DeviceArray:
    """It holds samples in C order, for `torch.from_dlpack`, `cupy.from_dlpack` and their like.

    It is handed out only once it is whole, so any stream may use it at once. Its memory lasts while
    it or anything made from it does, and freeing that waits for work on the device.
    """

    def __init__(self, planes: DevicePlanes, shape: tuple[int, ...]) -> None:
        """The planes are packed, and have as many values as the shape."""
        self.shape, self.dtype, self._planes = shape, planes.dtype, planes

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        data, kind = (self._planes.address, False), self.dtype.str
        return {"version": 3, "shape": self.shape, "typestr": kind, "data": data, "strides": None}

    def __dlpack_device__(self) -> tuple[int, int]:
        return _CUDA, self._planes.gpu

    def __dlpack__(
        self,
        *,
        stream: int | None = None,
        max_version: tuple[int, int] | None = None,
        dl_device: tuple[int, int] | None = None,
        copy: bool | None = None,
    ) -> Any:
        if dl_device == (_CPU, 0) and copy is not False:
            return self._planes.to_host().reshape(self.shape).__dlpack__(max_version=max_version)
        if dl_device not in (None, self.__dlpack_device__()):
            raise BufferError(
                f"the picture is on GPU {self._planes.gpu}; take it there, then move it."
            )
        views = gpu_module("cuda.core.utils").StridedMemoryView
        owner = DeviceArray(self._planes.copy(), self.shape) if copy else self
        return views.from_cuda_array_interface(owner, _NO_STREAM).__dlpack__(
            max_version=max_version
        )

    def __array__(self, *_: object, **__: object) -> Pixels:
        raise TypeError('the picture is on a GPU; copy it with np.from_dlpack(it, device="cpu").')

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape} on GPU {self._planes.gpu}>"
