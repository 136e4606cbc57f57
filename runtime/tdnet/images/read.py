"""Whatever people have, as upright 8-bit pixels with their alpha and metadata."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from tdnet.bitstream.container import Part
from tdnet.errors import TDNetError, reason
from tdnet.images.colour import Pixels, to_eight_bits
from tdnet.images.metadata import orientation, read_metadata
from tdnet.limits import DEFAULT_LIMITS, Limits

Source: TypeAlias = Image.Image | NDArray[np.uint8] | str | os.PathLike[str] | BinaryIO

# EXIF orientation: (flip rows, flip columns), after a transpose from 5 on.
_FLIPS = {2: (1, -1), 3: (-1, -1), 4: (-1, 1), 5: (1, 1), 6: (1, -1), 7: (-1, -1), 8: (-1, 1)}
# Further frames of these are previews, gain maps or layers of the first.
_SINGLE_PICTURE_FORMATS = ("MPO", "PSD")
# Pillow claims these suffixes but cannot read them as pictures.
_NOT_PICTURES = ("TDN", "PDF", "MPEG", "HDF5", "GRIB", "BUFR", "PALM")


@dataclass(frozen=True)
class Picture:
    pixels: Pixels  # (height, width, 3), or (height, width, 1) for grey
    alpha: Pixels | None = None
    metadata: dict[Part, bytes] = field(default_factory=dict)

    def rgb(self) -> Pixels:
        return np.broadcast_to(self.pixels, (*self.pixels.shape[:2], 3))


def read_picture(
    source: Source | Picture, limits: Limits = DEFAULT_LIMITS, frame: int | None = None
) -> Picture:
    if isinstance(source, Picture):
        return source
    if isinstance(source, np.ndarray):
        return _from_array(source, limits)
    if isinstance(source, Image.Image):
        with _unreadable_is_refused():
            return _from_image(source, limits, frame)
    if not isinstance(source, str | os.PathLike | io.IOBase):
        raise TDNetError(
            f"cannot encode a {type(source).__name__}; give a PIL image, a uint8 array or a path."
        )
    with _unreadable_is_refused(), _open(source) as image:
        return _from_image(image, limits, frame)


def has_picture_suffix(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in (".heic", ".heif", ".jxl"):  # worth an error, not silence, if no plugin reads it
        return True
    return Image.registered_extensions().get(suffix, "TDN") not in _NOT_PICTURES


def lift_pillow_limit(limits: Limits) -> None:
    """Pillow's own, process-wide limit is lower than ours and would speak first."""
    if Image.MAX_IMAGE_PIXELS is not None:
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, limits.max_pixels)


@cache
def register_optional_plugins() -> None:
    with suppress(ImportError):
        import_module("pillow_heif").register_heif_opener()
    with suppress(ImportError):
        import_module("pillow_jxl")


def _open(source: str | os.PathLike[str] | BinaryIO) -> Image.Image:
    try:
        return Image.open(source)
    except UnidentifiedImageError:
        register_optional_plugins()
        return Image.open(source)


@contextmanager
def _unreadable_is_refused() -> Iterator[None]:
    try:
        yield
    except (TDNetError, MemoryError):
        raise
    except UnidentifiedImageError as error:
        raise TDNetError(
            "this is not a picture that Pillow can open; convert it to PNG or JPEG."
        ) from error
    except Image.DecompressionBombError as error:
        raise TDNetError(
            "the picture is past the limit on pixels; raise --max-pixels (in Python, "
            "Limits.max_pixels and PIL.Image.MAX_IMAGE_PIXELS) if you trust it."
        ) from error
    except Exception as error:  # Pillow's plugins raise nearly every type on a broken file
        raise TDNetError(f"cannot read the picture: {reason(error)}; check the file.") from error


def _from_array(array: NDArray[np.uint8], limits: Limits) -> Picture:
    planes = array[..., None] if array.ndim == 2 else array
    if array.dtype != np.uint8 or planes.ndim != 3 or not 1 <= planes.shape[2] <= 4:
        raise TDNetError(
            f"cannot encode a {array.dtype} array of shape {array.shape}; "
            "give uint8, shaped (height, width) or (height, width, 1 to 4)."
        )
    limits.check_size(planes.shape[1], planes.shape[0])
    return _split_alpha(planes, {})


def _from_image(image: Image.Image, limits: Limits, frame: int | None) -> Picture:
    limits.check_size(*image.size)
    _choose_frame(image, frame)
    limits.check_size(*image.size)
    planes, profile_holds = to_eight_bits(image)
    metadata = read_metadata(image)
    if not profile_holds:
        metadata.pop(Part.ICC, None)
    turn = orientation(image)
    if isinstance(turn, int) and turn in _FLIPS:
        rows, columns = _FLIPS[turn]
        planes = (planes.transpose(1, 0, 2) if turn >= 5 else planes)[::rows, ::columns]
    return _split_alpha(planes, metadata)


def _split_alpha(planes: Pixels, metadata: dict[Part, bytes]) -> Picture:
    if planes.shape[2] % 2:
        return Picture(planes, None, metadata)
    return Picture(planes[..., :-1], planes[..., -1], metadata)


def _choose_frame(image: Image.Image, frame: int | None) -> None:
    count = getattr(image, "n_frames", 1)
    if frame is None:
        if count > 1 and image.tell() == 0 and image.format not in _SINGLE_PICTURE_FORMATS:
            kind = "a multi-page file" if image.format in ("TIFF", "DCX") else "an animation"
            raise TDNetError(
                f"this {image.format} is {kind} of {count} frames, and a .tdn file holds one; "
                f"choose it with --frame (frame=), from 0 to {count - 1}."
            )
    elif not 0 <= frame < max(count, 1):
        raise TDNetError(f"there is no frame {frame}; choose one from 0 to {max(count, 1) - 1}.")
    elif count > 1:
        image.seek(frame)
