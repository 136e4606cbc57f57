"""Other libraries' arrays are made readable here, on whichever device they lie."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tdnet.errors import TDNetError, reason
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES
from tdnet.images.read import check_array
from tdnet.limits import Limits

_CPU, _CUDA, _CUDA_MANAGED = 1, 2, 13  # DLPack's kinds of device
_UNREAD_PIXELS = 1 << 20


def readable(source: Any, limits: Limits, is_borrowed: bool = False) -> Any:
    """An array on a GPU becomes a Picture, and any other with DLPack a NumPy array.

    The Picture has a copy on the host, where the layers are chosen. The network reads the array
    itself, unless that `is_borrowed` and may change after this call.
    """
    try:
        return source if isinstance(source, np.ndarray) else _taken(source, limits, is_borrowed)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TDNetError(
            f"cannot read this {type(source).__name__} ({reason(error)}); give a plain array."
        ) from error


def pixels_in(source: object) -> int:
    """What has not been read counts as a small photograph."""
    pixels = source.pixels if isinstance(source, Picture) else source
    return math.prod(pixels.shape[:2]) if isinstance(pixels, np.ndarray) else _UNREAD_PIXELS


def _taken(source: Any, limits: Limits, is_borrowed: bool) -> Any:
    kind = source.__dlpack_device__()[0] if hasattr(source, "__dlpack__") else None
    if kind is None and not hasattr(source, "__cuda_array_interface__"):
        return source
    if kind not in (None, _CUDA, _CUDA_MANAGED):
        return np.from_dlpack(source, device=None if kind == _CPU else "cpu")
    from tdnet.learned.cuda.foreign import from_cuda_array_interface, from_dlpack

    take = from_cuda_array_interface if kind is None else from_dlpack
    planes = take(source, partial(check_array, limits))
    if planes.dtype != BYTES:  # its signal is made on the host
        return planes.to_host()
    picture = Picture.of_planes(planes.to_host())
    colours = planes[:, :, : picture.pixels.shape[2]]
    return picture if is_borrowed else replace(picture, on_gpu=colours)
