"""This module reads a PIL image. Whatever the caller has done to it wins over its file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any, cast

import numpy as np
from PIL import Image, ImageFile

from tdnet.bitstream.depth import HDR_NAMES
from tdnet.errors import TDNetError, notify
from tdnet.images.metadata import xmp
from tdnet.images.metadata.decoded import ORIGINAL_SIZE
from tdnet.images.metadata.embedded import without_pictures
from tdnet.images.metadata.geometry import stated_orientation, stated_size, without_orientation
from tdnet.images.metadata.location import has_gps, has_location, without_location
from tdnet.images.metadata.move import UPRIGHT, Size
from tdnet.images.metadata.pillow_info import bare_exif, from_info
from tdnet.images.metadata.record import Metadata
from tdnet.images.metadata.resolution import with_resolution
from tdnet.images.picture import Picture
from tdnet.images.reading import frames
from tdnet.images.reading.build import (
    build_picture,
    gather_metadata,
    orientation_to_apply,
    samples_to_code,
)
from tdnet.images.reading.exif_edits import exif_history
from tdnet.images.reading.formats import png
from tdnet.images.reading.formats.deep import deep_samples, is_deep
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.gather import gather_facts
from tdnet.images.reading.formats.names import open_as
from tdnet.images.reading.formats.png_chunks import RAW_PROFILE
from tdnet.images.reading.samples import Samples
from tdnet.images.reading.turning import copy_needs_turning
from tdnet.images.sources import (
    file_behind,
    in_memory,
    is_as_in_file,
    is_loaded,
    position_kept,
    register_jxl_plugin,
)
from tdnet.limits import Limits

# Pillow loads PostScript by running Ghostscript, and an IPTC file can have PostScript inside.
_LOADED_BY_A_PROGRAM = ("EPS", "IPTC")


def from_image(
    image: Image.Image,
    limits: Limits,
    frame: int | None,
    strip: bool,
    strip_gps: bool,
    save_options: Mapping[str, Any] | None,
    lossless: bool,
) -> Picture:
    """`save_options` are there if the image comes from `Image.save`."""
    saving, given = save_options is not None, _as_info(save_options or {})
    is_copy = not isinstance(image, ImageFile.ImageFile)
    limits.check_size(*image.size)
    if image.format in _LOADED_BY_A_PROGRAM and getattr(image, "tile", None):
        raise TDNetError(
            f"loading this {image.format} image can start Ghostscript, and TDNet starts no "
            "program; call its load() first if you trust it."
        )
    if not is_copy and not hasattr(image, "fp"):  # unpickled, so only its pixels and `info` work
        image = image.copy()
    if image.format == "JXL":
        register_jxl_plugin()
    frames.choose_in_image(image, frame, saving)
    limits.check_size(*image.size)
    _remember_size(image)
    facts = _facts_of(image, limits)
    if "transparency" in given:
        facts.info["transparency"] = given["transparency"]
    samples = samples_to_code(image, facts)
    metadata = _as_the_caller_left_it(image, facts, strip or saving)
    orientation = UPRIGHT if "exif" in given else orientation_to_apply(facts, metadata)
    if is_copy and orientation != UPRIGHT:
        needs_turning = copy_needs_turning(metadata, image.size, orientation, saving)
        orientation = orientation if needs_turning else UPRIGHT
    if saving:
        orientation = stated_orientation(from_info(given)) or orientation
        metadata = _for_saving(metadata, given, facts)
    elif not (strip or strip_gps):
        metadata = _without_inherited_location(image, metadata)
    if not strip and not strip_gps:  # these keep no picture either
        metadata = without_pictures(metadata)
    return build_picture(samples, facts, metadata, orientation, lossless)


def _as_info(save_options: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(save_options)
    if isinstance(given.get("dpi"), int | float):
        given["dpi"] = (given["dpi"], given["dpi"])
    if given.get("dpi") and np.shape(given["dpi"]) != (2,):
        raise TDNetError(f"dpi is {given['dpi']!r}; give (across, down) in pixels an inch.")
    if chunks := given.pop("pnginfo", None):
        given = png.as_info(chunks) | given
    png.unwrap_raw_profiles(FileFacts(given))
    return given


def _facts_of(image: Image.Image, limits: Limits) -> FileFacts:
    with file_behind(image) as file, position_kept(file):
        deep = None if file is None else _deep_samples_if_unchanged(image, file)
    facts = _facts_in_file(image, limits)
    facts.samples = deep or facts.samples
    return facts


def _deep_samples_if_unchanged(image: Image.Image, file: IO[bytes]) -> Samples | None:
    if not is_deep(image, file):
        return None
    if not is_loaded(image):
        return deep_samples(image, file)
    file = in_memory(file)  # loading the image may close its own
    try:
        twin = open_as(image.format or "", in_memory(file))
        twin.seek(image.tell())
        is_same = (twin.mode, twin.size, twin.tobytes()) == (
            image.mode,
            image.size,
            image.tobytes(),
        )
    except (OSError, SyntaxError, EOFError):  # another file has taken its name
        return None
    twin.info = image.info
    return deep_samples(twin, file) if is_same else None


def _facts_in_file(image: Image.Image, limits: Limits) -> FileFacts:
    with file_behind(image) as file:
        if image.format == "TIFF":
            from tdnet.images.reading.formats import tiff

            with position_kept(file):
                return tiff.read_image(image, file, limits)
        if image.format not in ("JPEG", "MPO") or file is None:  # Pillow would hide their damage
            image.load()
        if file is None or not file.closed:
            with position_kept(file):
                return gather_facts(image, file)
    with file_behind(image) as file:  # loading has closed it, so it has a name to be opened by
        return gather_facts(image, file)


def _as_the_caller_left_it(image: Image.Image, facts: FileFacts, strip: bool) -> Metadata:
    metadata, earlier = gather_metadata(facts, strip), facts.file_exif
    is_in_info = metadata.exif == bare_exif(image.info.get("exif"))
    if image.format != "TIFF" and (is_in_info or RAW_PROFILE + "exif" in image.info):
        history = exif_history(image, metadata.exif)
        metadata, earlier = replace(metadata, exif=history.now), history.earlier or earlier
    had, has = (stated_orientation(Metadata(exif=exif)) for exif in (earlier, metadata.exif))
    # What was taken out of EXIF must not come back from a copy elsewhere.
    if not strip and has_gps(earlier) and not has_gps(metadata.exif):
        metadata = without_location(metadata)
    return without_orientation(metadata) if had and not has else metadata


def _for_saving(own: Metadata, given: Mapping[str, Any], facts: FileFacts) -> Metadata:
    """`save` keeps what decides how the picture looks, and other metadata only if it is passed."""
    passed = from_info(given)
    passed = replace(passed, xmp=xmp.as_utf8(passed.xmp))
    if "icc_profile" not in given:
        passed = replace(passed, icc=own.icc)
    elif passed.icc != own.icc:
        for key in ("gamma", "chromaticity"):
            facts.info.pop(key, None)
        if facts.cicp and facts.cicp.transfer not in HDR_NAMES:  # no profile can stand in for HDR
            facts.cicp = None
    if "dpi" in given:
        return with_resolution(passed, passed.resolution)
    if (shape := own.resolution) and not np.isclose(shape.across, shape.down, rtol=1e-3):
        return replace(passed, resolution=shape._replace(per_inch=False))
    return passed


def _without_inherited_location(image: Image.Image, metadata: Metadata) -> Metadata:
    """A copy or a thumbnail is made to be passed on, and gets its original's tags unasked."""
    if metadata == Metadata() or not has_location(metadata):
        return metadata
    original = getattr(image, ORIGINAL_SIZE, None)
    if isinstance(image, ImageFile.ImageFile):
        original = original or _size_in_file(image) or stated_size(metadata)
    if original and sorted(original) == sorted(image.size):  # a reader may have turned it
        return metadata
    notify(
        "the image is a copy or may have been resized, so its location was left out; "
        "to keep it, give the file itself, or use save with exif=."
    )
    return without_location(metadata)


def _remember_size(image: Image.Image) -> None:
    """`thumbnail` leaves no trace but the size, and loading may let go of the file."""
    if pictures := getattr(image, "_heif_file", None):
        setattr(image, ORIGINAL_SIZE, pictures[image.tell()].size)
    elif is_as_in_file(image):
        setattr(image, ORIGINAL_SIZE, image.size)


def _size_in_file(image: Image.Image) -> Size | None:
    if image.format in ("AVIF", "WEBP") and hasattr(image, "_decoder"):
        return cast(Size, image._decoder.get_info()[0])
    with file_behind(image) as file, position_kept(file):
        return None if file is None else _size_of_frame(file, image)


def _size_of_frame(file: IO[bytes], image: Image.Image) -> Size | None:
    name = "JPEG" if image.format == "MPO" else image.format
    try:
        twin = Image.open(file, formats=[name or ""])
        twin.seek(image.tell())
    except (OSError, KeyError, EOFError):  # another file has taken its name
        return None
    return twin.size
