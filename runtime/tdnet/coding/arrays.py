"""Arrays of other libraries as sources. Choosing a picture's layers needs it on the host."""

from functools import partial
from typing import Any

import numpy as np

from tdnet.backends.gpu import dlpack
from tdnet.errors import TDNetError, reason
from tdnet.limits import Limits


def on_host(source: Any, limits: Limits) -> Any:
    """A NumPy array for any array with DLPack or CUDA's array interface; all else as it is."""
    try:
        return source if isinstance(source, np.ndarray) else _fetched(source, limits)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TDNetError(
            f"cannot read this {type(source).__name__} ({reason(error)}); give a plain uint8 array."
        ) from error


def _fetched(source: Any, limits: Limits) -> Any:
    kind = source.__dlpack_device__()[0] if hasattr(source, "__dlpack__") else None
    if kind == dlpack.CPU:
        return np.from_dlpack(source)
    if kind in (dlpack.CUDA, dlpack.CUDA_MANAGED):
        from tdnet.backends.gpu.arrays import from_dlpack

        return from_dlpack(source, partial(_check, limits))
    if kind is not None:
        return np.from_dlpack(source, device="cpu")
    if hasattr(source, "__cuda_array_interface__"):
        from tdnet.backends.gpu.arrays import from_cuda_array_interface

        return from_cuda_array_interface(source, partial(_check, limits))
    return source


def _check(limits: Limits, shape: tuple[int, ...], is_uint8: bool) -> None:
    """Before any of it is copied."""
    if not is_uint8 or len(shape) < 2 or shape[2:] not in ((), (1,), (2,), (3,), (4,)):
        raise TDNetError(
            f"cannot encode {'an' if is_uint8 else 'a non-uint8'} array of shape {shape}; "
            "give uint8, shaped (height, width) or (height, width, 1 to 4)."
        )
    limits.check_size(shape[1], shape[0])
