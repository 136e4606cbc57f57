"""This module reads whatever people have as upright pixels, with alpha and metadata."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tdnet.bitstream.container import Part
from tdnet.bitstream.depth import HDR_NAMES, Depth
from tdnet.errors import TDNetError, notify
from tdnet.images.metadata.record import Metadata, Text, check_text_count
from tdnet.images.notices import one_notice
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES
from tdnet.images.sources import FileSource, opened, unreadable_is_refused
from tdnet.limits import DEFAULT_LIMITS, Limits

Source: TypeAlias = Image.Image | NDArray[Any] | FileSource | bytes | bytearray | memoryview

# Pillow claims these suffixes but cannot read them as pictures.
_NOT_PICTURES = ("TDN", "PDF", "MPEG", "HDF5", "GRIB", "BUFR", "PALM")
# Worth an error, not silence, if no plugin reads them.
_OTHER_PICTURES = (".heic", ".heif", ".hif", ".jxl")
_MOST_CHANNELS = 4


def read_picture(
    source: Source | Picture,
    limits: Limits = DEFAULT_LIMITS,
    frame: int | None = None,
    *,
    strip: bool = False,
    strip_gps: bool = False,
    lossless: bool = False,
    full_depth: bool = False,
    save_options: Mapping[str, Any] | None = None,
) -> Picture:
    """What is lost on the way is named in one notice. `save_options` are the Pillow plugin's.

    Without `full_depth`, a deep picture comes as the bytes that a screen shows.
    """
    with one_notice():
        if isinstance(source, Picture):
            picture = source
        elif isinstance(source, np.ndarray):
            picture = _from_array(source, limits)
        elif isinstance(source, Image.Image):
            from tdnet.images.reading.from_image import from_image

            with unreadable_is_refused():
                picture = from_image(
                    source, limits, frame, strip, strip_gps, save_options, lossless
                )
        elif is_file(source):
            from tdnet.images.reading.formats.names import format_of
            from tdnet.images.reading.from_file import from_file

            with unreadable_is_refused(), opened(source, format_of) as file:
                picture = from_file(file, limits, frame, strip, lossless)
        else:
            raise TDNetError(
                f"cannot encode a {type(source).__name__}; "
                "give a PIL image, an array, or a picture file's path or bytes."
            )
        if lossless and picture.altered:
            raise TDNetError(
                f"the picture has {picture.altered}, which a .tdn file cannot hold exactly; "
                "drop lossless, or convert it to 8-bit grey or RGB first."
            )
        metadata = _stripped(picture, strip, strip_gps)
        if Part.OWN_ICC in picture.metadata:  # the values mean nothing without it
            metadata[Part.OWN_ICC] = picture.metadata[Part.OWN_ICC]
        check_text_count(metadata.get(Part.TEXT, b"").count(0) // len(Text._fields), limits)
        picture = replace(picture, metadata=metadata)
        return picture if full_depth or picture.depth is None else _narrowed(picture, picture.depth)


def take_reading_options(options: dict[str, Any]) -> dict[str, Any]:
    """It moves `read_picture`'s share out of the options of `encode`. Both need `lossless`."""
    taken = {name: options.pop(name) for name in options.keys() & {"frame", "strip", "strip_gps"}}
    return taken | {"lossless": options.get("lossless", False), "full_depth": True}


def is_file(source: object) -> TypeGuard[FileSource]:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def has_picture_suffix(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in _OTHER_PICTURES:
        return True
    return Image.registered_extensions().get(suffix, "TDN") not in _NOT_PICTURES


def lift_pillow_limit(limits: Limits) -> None:
    """Pillow's own, process-wide limit is lower than ours and would speak first."""
    if Image.MAX_IMAGE_PIXELS is not None:
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, limits.max_pixels)


def is_channels_first(shape: tuple[int, ...]) -> bool:
    """A shape that could be read both ways has its channels last."""
    return len(shape) == 3 and 1 <= shape[0] <= _MOST_CHANNELS < shape[2]


def check_array(limits: Limits, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    is_real = dtype.kind in "uif" and dtype.itemsize <= 8
    sides = (*shape[1:], shape[0]) if is_channels_first(shape) else (*shape, 1)[:3]
    if not is_real or len(shape) not in (2, 3) or not 1 <= sides[2] <= _MOST_CHANNELS:
        raise TDNetError(
            f"cannot encode a {dtype} array of shape {shape}; give integers or floats, shaped "
            "(height, width), or with 1 to 4 channels before or after those."
        )
    limits.check_size(sides[1], sides[0])


def _from_array(array: NDArray[Any], limits: Limits) -> Picture:
    check_array(limits, array.shape, array.dtype)
    if is_channels_first(array.shape):
        array = np.moveaxis(array, 0, 2)
    picture = Picture.of_planes(np.atleast_3d(np.asarray(array)))
    if array.dtype == BYTES:
        return picture
    from tdnet.images.reading.depth import deep_picture
    from tdnet.images.reading.samples import Samples

    if np.ma.is_masked(array):
        raise TDNetError("cannot encode a masked array; give floats, with NaN in the gaps.")
    mode, bits = "L" if picture.pixels.shape[2] == 1 else "RGB", 8 * array.itemsize
    picture = deep_picture(Samples(mode, picture.pixels, picture.alpha, bits, bits), None)
    return replace(picture, altered=f"{array.dtype.name} samples")


def _narrowed(picture: Picture, depth: Depth) -> Picture:
    from tdnet.images.reading.depth import in_bytes

    if depth.transfer in HDR_NAMES:
        notify(f"the picture is HDR ({HDR_NAMES[depth.transfer]}); it was tone-mapped to 8 bits.")
    else:
        notify(f"the picture has {depth.bits} bits a channel; it was scaled to 8.")
    (pixels, alpha), parts = in_bytes(picture), dict(picture.metadata)
    parts.pop(Part.OWN_ICC, None)
    return replace(picture, pixels=pixels, alpha=alpha, metadata=parts, depth=None)


def _stripped(picture: Picture, strip: bool, strip_gps: bool) -> dict[Part, bytes]:
    parts = picture.metadata
    if parts and strip:
        from tdnet.images.colour.profiles import unless_redundant

        profile = parts.get(Part.ICC, b"")
        if picture.mode is None or picture.mode.name != "CMYK":  # CMYK has no default to go by
            profile = unless_redundant(profile)
        return {Part.ICC: profile} if profile else {}
    if parts and strip_gps:
        from tdnet.images.metadata.location import without_location

        return without_location(Metadata.from_parts(parts)).to_parts()
    return parts
