"""A PIL image. Whatever the caller has done to it wins over what its file says."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image, ImageFile

from tdnet.errors import TDNetError, notify
from tdnet.images.colour.spaces import HLG, PQ
from tdnet.images.metadata import xmp
from tdnet.images.metadata.geometry import UPRIGHT, stated_orientation, without_orientation
from tdnet.images.metadata.location import has_gps, without_location
from tdnet.images.metadata.pillow_info import bare_exif, from_info
from tdnet.images.metadata.record import Metadata
from tdnet.images.metadata.resolution import with_resolution
from tdnet.images.picture import Picture
from tdnet.images.reading import frames
from tdnet.images.reading.assemble import assemble, best_samples, gather_metadata, orientation_left
from tdnet.images.reading.exif_edits import exif_history
from tdnet.images.reading.formats import png
from tdnet.images.reading.formats.examine import examine
from tdnet.images.reading.formats.findings import Findings
from tdnet.images.reading.turning import copy_needs_turning
from tdnet.images.sources import file_behind, position_kept
from tdnet.limits import Limits

# The keys of `info` that `save` can replace, and their fields of Metadata.
_FIELDS = {
    "icc_profile": "icc",
    "exif": "exif",
    "xmp": "xmp",
    "comment": "comment",
    "more_text": "texts",
}


def from_image(
    image: Image.Image,
    limits: Limits,
    frame: int | None,
    strip: bool,
    strip_gps: bool,
    save_options: Mapping[str, Any] | None,
    lossless: bool,
) -> Picture:
    """`save_options` are there if it comes from `Image.save`."""
    saving, given = save_options is not None, _as_info(save_options or {})
    is_copy = not isinstance(image, ImageFile.ImageFile)
    limits.check_size(*image.size)
    if not is_copy and not hasattr(image, "fp"):  # unpickled, so only its pixels and `info` work
        image = image.copy()
    frames.choose_in_image(image, frame, saving)
    limits.check_size(*image.size)
    findings = _examine(image, limits)
    if "transparency" in given:
        findings.info["transparency"] = given["transparency"]
    samples = best_samples(image, findings)
    metadata = _as_the_caller_left_it(image, findings, strip)
    orientation = UPRIGHT if "exif" in given else orientation_left(findings, metadata)
    if is_copy and orientation != UPRIGHT:
        needs_turning = copy_needs_turning(metadata, image.size, orientation, saving)
        orientation = orientation if needs_turning else UPRIGHT
    if saving:
        if is_copy and "exif" not in given and not (strip or strip_gps):
            metadata = _without_inherited_location(metadata)
        replacement = from_info(given)
        orientation = stated_orientation(replacement) or orientation
        if "icc_profile" in given and replacement.icc != metadata.icc:
            _forget_colour_tags(findings)
        metadata = _replaced(metadata, replacement, given)
    return assemble(samples, findings, metadata, orientation, lossless)


def _as_info(save_options: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(save_options)
    if isinstance(given.get("dpi"), int | float):
        given["dpi"] = (given["dpi"], given["dpi"])
    if given.get("dpi") and np.shape(given["dpi"]) != (2,):
        raise TDNetError(f"dpi is {given['dpi']!r}; give (across, down) in pixels an inch.")
    if chunks := given.pop("pnginfo", None):
        given = png.as_info(chunks) | given
    return given


def _examine(image: Image.Image, limits: Limits) -> Findings:
    with file_behind(image) as file:
        if image.format == "TIFF":
            from tdnet.images.reading.formats import tiff

            with position_kept(file):
                return tiff.read_image(image, file, limits)
        image.load()
        if file is None or not file.closed:
            with position_kept(file):
                return examine(image, file)
    with file_behind(image) as file:  # loading has closed it, so it has a name to be opened by
        return examine(image, file)


def _as_the_caller_left_it(image: Image.Image, findings: Findings, strip: bool) -> Metadata:
    metadata, earlier = gather_metadata(findings, strip), findings.file_exif
    is_in_info = metadata.exif == bare_exif(image.info.get("exif"))
    if image.format != "TIFF" and (is_in_info or png.RAW_PROFILE + "exif" in image.info):
        history = exif_history(image, metadata.exif)
        metadata, earlier = replace(metadata, exif=history.now), history.earlier or earlier
    # What was taken out of EXIF must not come back from a copy elsewhere.
    if has_gps(earlier) and not has_gps(metadata.exif):
        metadata = without_location(metadata)
    had, has = (stated_orientation(Metadata(exif=exif)) for exif in (earlier, metadata.exif))
    return without_orientation(metadata) if had and not has else metadata


def _without_inherited_location(metadata: Metadata) -> Metadata:
    """A copy gets its original's first EXIF, even after the caller deleted the GPS from that."""
    if not has_gps(metadata.exif):
        return metadata
    notify(
        "the image is a copy, so its location was left out, as Pillow's own formats leave it; "
        "give exif=image.getexif() to keep it."
    )
    return without_location(metadata)


def _forget_colour_tags(findings: Findings) -> None:
    """But for HDR, which no profile can stand in for."""
    for key in ("gamma", "chromaticity"):
        findings.info.pop(key, None)
    if findings.cicp and findings.cicp.transfer not in (PQ, HLG):
        findings.cicp = None


def _replaced(metadata: Metadata, replacement: Metadata, given: Mapping[str, Any]) -> Metadata:
    if "exif" in given and has_gps(metadata.exif) and not has_gps(replacement.exif):
        metadata = without_location(replace(metadata, exif=b""))
    if "xmp" in given and xmp.extension_guid(replacement.xmp) != xmp.extension_guid(metadata.xmp):
        metadata = replace(metadata, extended_xmp=b"")
    names = [name for key, name in _FIELDS.items() if key in given]
    metadata = replace(metadata, **{name: getattr(replacement, name) for name in names})
    return with_resolution(metadata, replacement.resolution) if "dpi" in given else metadata
