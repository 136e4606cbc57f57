"""This module applies an EXIF orientation, and tells whether the caller has done so already."""

from typing import Any

from numpy.typing import NDArray

from tdnet.errors import notify
from tdnet.images.metadata.geometry import stated_size
from tdnet.images.metadata.move import SIDEWAYS, Size
from tdnet.images.metadata.record import Metadata

# The step along rows and along columns, after a transpose from 5 on.
_STEPS = {2: (1, -1), 3: (-1, -1), 4: (-1, 1), 6: (1, -1), 7: (-1, -1), 8: (-1, 1)}
_SAME_SHAPE = 0.02  # scaling rounds the sides


def turned(array: NDArray[Any], orientation: int) -> NDArray[Any]:
    rows, columns = _STEPS.get(orientation, (1, 1))
    return (array.swapaxes(0, 1) if orientation in SIDEWAYS else array)[::rows, ::columns]


def copy_needs_turning(metadata: Metadata, size: Size, orientation: int, saving: bool) -> bool:
    """Pillow gives a copy its original's tags, whether `convert` made it or `transpose`.

    Its shape tells which, if the metadata states the original's. If not, `save` leaves the pixels
    alone as it does for Pillow's own formats, and `encode` trusts the tag.
    """
    stated = stated_size(metadata)
    if stated and orientation in SIDEWAYS:
        as_stored, as_shown = (_has_shape(size, shape) for shape in (stated, stated[::-1]))
        if as_stored != as_shown:
            return as_stored
    notify(
        f"the image is a copy that may have been turned already, and its orientation "
        f"({orientation}) was {'not ' if saving else ''}applied; "
        "ImageOps.exif_transpose turns an image and clears the tag."
    )
    return not saving


def _has_shape(size: Size, shape: Size) -> bool:
    return abs(size[0] * shape[1] / (size[1] * shape[0]) - 1) <= _SAME_SHAPE
