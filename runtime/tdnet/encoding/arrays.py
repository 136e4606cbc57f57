"""Arrays of other libraries as sources."""

from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tdnet.errors import TDNetError, reason
from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels
from tdnet.learned.cuda import dlpack
from tdnet.limits import Limits

if TYPE_CHECKING:
    from tdnet.learned.cuda.views import View


def readable(source: Any, limits: Limits, copy: bool = False) -> Any:
    """A Picture for an array on a GPU, a NumPy array for any other with DLPack; all else as it is.

    The Picture's colours stay on the GPU. With `copy`, they no longer share the source's memory.
    """
    try:
        return source if isinstance(source, np.ndarray) else _taken(source, limits, copy)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TDNetError(
            f"cannot read this {type(source).__name__} ({reason(error)}); give a plain uint8 array."
        ) from error


def _taken(source: Any, limits: Limits, copy: bool) -> Any:
    kind = source.__dlpack_device__()[0] if hasattr(source, "__dlpack__") else None
    if kind == dlpack.CPU:
        return np.from_dlpack(source)
    if kind in (dlpack.CUDA, dlpack.CUDA_MANAGED):
        from tdnet.learned.cuda.arrays import from_dlpack

        return _picture(from_dlpack(source, partial(_check, limits)), copy)
    if kind is not None:
        return np.from_dlpack(source, device="cpu")
    if hasattr(source, "__cuda_array_interface__"):
        from tdnet.learned.cuda.arrays import from_cuda_array_interface

        return _picture(from_cuda_array_interface(source, partial(_check, limits)), copy)
    return source


def _picture(view: "View", copy: bool) -> Picture:
    from tdnet.learned.cuda.arrays import DeviceArray
    from tdnet.learned.cuda.pixels import DevicePixels

    alpha = None
    if view.shape[2] in (2, 4):
        view, alpha = view[:, :, :-1], view[:, :, -1:].download()[..., 0]
    if copy:
        view = DeviceArray.copy_of(view).view()
    return Picture(cast(Pixels, DevicePixels.of(view)), alpha)


def _check(limits: Limits, shape: tuple[int, ...], is_uint8: bool) -> None:
    """Before any of it is copied."""
    if not is_uint8 or len(shape) < 2 or shape[2:] not in ((), (1,), (2,), (3,), (4,)):
        raise TDNetError(
            f"cannot encode {'an' if is_uint8 else 'a non-uint8'} array of shape {shape}; "
            "give uint8, shaped (height, width) or (height, width, 1 to 4)."
        )
    limits.check_size(shape[1], shape[0])
