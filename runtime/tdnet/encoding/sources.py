"""Bytes, streams and other libraries' arrays on any device are made readable here."""

import io
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tdnet.errors import TDNetError, reason
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES
from tdnet.images.read import check_array, is_channels_first
from tdnet.images.sources import opened, unreadable_is_refused
from tdnet.limits import Limits

_CPU, _CUDA, _CUDA_MANAGED = 1, 2, 13  # DLPack's kinds of device
_UNREAD_PIXELS = 1 << 20


def arrived(source: Any) -> Any:
    """A stream that cannot seek is read to its end."""
    if not hasattr(source, "read"):
        return source
    from tdnet.images.reading.formats.names import format_of

    with unreadable_is_refused(), opened(source, format_of) as file:
        return file


def readable(source: Any, limits: Limits, is_borrowed: bool = False) -> Any:
    """A row of bytes becomes a file, an array on a GPU a Picture, and any other a NumPy array.

    The Picture has a copy on the host, where the layers are chosen. The network reads the array
    itself, unless that `is_borrowed` and may change after this call.
    """
    try:
        taken: Any = (
            source if isinstance(source, np.ndarray) else _taken(source, limits, is_borrowed)
        )
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TDNetError(
            f"cannot read this {type(source).__name__} ({reason(error)}); give a plain array."
        ) from error
    with suppress(TypeError, ValueError):  # it is no buffer
        view = memoryview(taken)
        if view.ndim == view.itemsize == 1:
            return io.BytesIO(view.tobytes())
    return taken


def pixels_in(source: object) -> int:
    """What has not been read counts as a small photograph."""
    pixels = source.pixels if isinstance(source, Picture) else source
    if not isinstance(pixels, np.ndarray):
        return _UNREAD_PIXELS
    return math.prod(pixels.shape[1:] if is_channels_first(pixels.shape) else pixels.shape[:2])


def _taken(source: Any, limits: Limits, is_borrowed: bool) -> Any:
    kind = source.__dlpack_device__()[0] if hasattr(source, "__dlpack__") else None
    if kind is None and not hasattr(source, "__cuda_array_interface__"):
        return source
    if kind not in (None, _CUDA, _CUDA_MANAGED):
        return np.from_dlpack(source, device=None if kind == _CPU else "cpu")
    from tdnet.learned.cuda.foreign import from_cuda_array_interface, from_dlpack

    take = from_cuda_array_interface if kind is None else from_dlpack
    planes = take(source, partial(check_array, limits))
    if is_channels_first(planes.shape):
        shape, strides = ((*each[1:], each[0]) for each in (planes.shape, planes.strides))
        planes = replace(planes, shape=shape, strides=strides)
    if planes.dtype != BYTES:  # its signal is made on the host
        return planes.to_host()
    picture = Picture.of_planes(planes.to_host())
    colours = planes[:, :, : picture.pixels.shape[2]]
    return picture if is_borrowed else replace(picture, on_gpu=colours)
