"""A table of crops becomes pictures of one size, within a level of Pillow's BILINEAR."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels.cuda import compiler

if TYPE_CHECKING:
    from tdnet_kernels.cuda.launcher import Module
    from tdnet_kernels.cuda.memory import MirroredBuffer

CROP = np.dtype(
    [
        ("source", np.uint64),  # the address of its first pixel
        ("strides", np.int64, 3),  # of its rows, columns and planes; the last is 0 for grey
        ("size", np.int32, 2),  # height and width
        ("target", np.uint64),  # the address of the result, which is packed RGB
    ],
    align=True,
)
RESIZE_SIGNATURES = {"resize_crops": "Piii"}


def resize_source() -> str:
    return compiler.joined({}, ["resize.cu"])


def queue_resize(
    module: "Module",
    stream: Any,
    table: "MirroredBuffer",
    crops: NDArray[np.void],
    size: tuple[int, int],
) -> None:
    """`table` is a buffer of that stream, and is in use until the stream has been waited for.

    `size` is the results' height and width. A crop of that size is copied exactly.
    """
    if not len(crops):
        return
    table.reserve((crops.nbytes,), np.uint8)[:] = crops.view(np.uint8)
    table.upload()
    blocks = -(-size[0] * size[1] // compiler.THREADS)
    grid = blocks * len(crops), 1, 1
    module.launch("resize_crops", grid, stream, table.address, blocks, *size)
