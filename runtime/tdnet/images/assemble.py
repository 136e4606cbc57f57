"""From a file or a PIL image to a Picture: samples, colour, orientation and metadata in turn."""

from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

from PIL import Image, ImageFile

from tdnet.errors import notify
from tdnet.images import frames
from tdnet.images.colour.render import render
from tdnet.images.colour.spaces import HLG, PQ
from tdnet.images.depth import alpha_in_eight_bits
from tdnet.images.formats import png
from tdnet.images.formats.examine import examine, name_lost_resources
from tdnet.images.formats.findings import Findings
from tdnet.images.metadata import geometry, xmp
from tdnet.images.metadata.edits import exif_history
from tdnet.images.metadata.geometry import UPRIGHT, stated_orientation
from tdnet.images.metadata.location import has_gps, without_location
from tdnet.images.metadata.pillow_info import bare_exif, from_info
from tdnet.images.metadata.record import Metadata
from tdnet.images.metadata.resolution import with_resolution
from tdnet.images.notices import listed
from tdnet.images.picture import Picture
from tdnet.images.samples import Samples, samples_of
from tdnet.images.sources import file_behind, open_image
from tdnet.images.turning import copy_needs_turning, turned
from tdnet.limits import Limits

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Each of `save`'s options, and the fields of Metadata that it replaces.
_REPLACES = {
    "icc_profile": ("icc",),
    "exif": ("exif",),
    "xmp": ("xmp", "extended_xmp"),
    "comment": ("comment",),
    "more_text": ("texts",),
}


def from_file(file: IO[bytes], limits: Limits, frame: int | None, strip: bool) -> Picture:
    file.seek(0)
    if file.read(4) in _TIFF_SIGNATURES:
        from tdnet.images.formats import tiff

        findings = tiff.read_file(file, frame, limits)
        assert findings.samples is not None
        samples = findings.samples
    else:
        with open_image(file) as image:
            limits.check_size(*image.size)
            frames.choose_in_file(image, file, frame)
            limits.check_size(*image.size)
            image.load()
            findings = examine(image, file)
            samples = _samples(image, findings)
    metadata = _metadata(findings, strip)
    return _picture(samples, findings, metadata, _orientation_left(findings, metadata))


def from_image(
    image: Image.Image,
    limits: Limits,
    frame: int | None,
    strip: bool,
    save_options: Mapping[str, Any] | None,
) -> Picture:
    """Whatever the caller has done to the image wins over what its file says.

    `save_options` are there if it comes from `Image.save`.
    """
    saving, given = save_options is not None, _as_info(save_options or {})
    limits.check_size(*image.size)
    frames.choose_in_image(image, frame, saving)
    limits.check_size(*image.size)
    findings = _examine_open_image(image, limits)
    if "transparency" in given and image.mode != "P":
        findings.info["transparency"] = given["transparency"]
    samples = _samples(image, findings)
    metadata = _as_the_caller_left_it(image, findings, strip)
    orientation = _orientation_left(findings, metadata)
    if "exif" in given:
        orientation = UPRIGHT
    elif orientation != UPRIGHT and not isinstance(image, ImageFile.ImageFile):
        needs_turning = copy_needs_turning(metadata, image.size, orientation, saving)
        orientation = orientation if needs_turning else UPRIGHT
    if given:
        replacement = from_info(given)
        metadata = _replaced(metadata, replacement, given)
        orientation = stated_orientation(replacement) or orientation
    if "icc_profile" in given:
        findings.info = {}  # its older colour tags go too
        if findings.cicp and findings.cicp.transfer not in (PQ, HLG):
            findings.cicp = None
    return _picture(samples, findings, metadata, orientation)


def _as_info(save_options: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(save_options)
    if isinstance(given.get("dpi"), int | float):
        given["dpi"] = (given["dpi"], given["dpi"])
    if chunks := given.pop("pnginfo", None):
        given = png.as_info(chunks) | given
    return given


def _examine_open_image(image: Image.Image, limits: Limits) -> Findings:
    if image.format == "TIFF":
        from tdnet.images.formats import tiff

        with file_behind(image) as file:
            return tiff.read_image(image, file, limits)
    with file_behind(image) as file:
        image.load()
        if file is None or not file.closed:
            return examine(image, file)
    with file_behind(image) as file:  # loading has closed it, so it has a name to be opened by
        return examine(image, file)


def _samples(image: Image.Image, findings: Findings) -> Samples:
    samples = findings.samples or samples_of(image, findings.info.get("transparency"))
    return samples if findings.bits is None else replace(samples, file_bits=findings.bits)


def _metadata(findings: Findings, strip: bool) -> Metadata:
    """Also names what of the file has no place in a .tdn file."""
    metadata = from_info(findings.info)
    metadata = replace(metadata, xmp=xmp.as_utf8(metadata.xmp))
    if not xmp.extension_guid(metadata.xmp):
        metadata = replace(metadata, extended_xmp=b"")
    elif not metadata.extended_xmp:
        findings.lost_metadata.append("extended XMP")
    name_lost_resources(findings)
    if lost := findings.lost_pictures + ([] if strip else findings.lost_metadata):
        notify(f"a .tdn file does not keep its {listed(lost)}.")
    return metadata


def _as_the_caller_left_it(image: Image.Image, findings: Findings, strip: bool) -> Metadata:
    metadata, earlier = _metadata(findings, strip), findings.file_exif
    is_in_info = metadata.exif == bare_exif(image.info.get("exif"))
    if image.format != "TIFF" and (is_in_info or "Raw profile type exif" in image.info):
        history = exif_history(image, metadata.exif)
        metadata, earlier = replace(metadata, exif=history.now), history.earlier or earlier
    # What was taken out of EXIF must not come back from a copy elsewhere.
    if has_gps(earlier) and not has_gps(metadata.exif):
        metadata = without_location(metadata)
    had, has = (stated_orientation(Metadata(exif=exif)) for exif in (earlier, metadata.exif))
    return geometry.without_orientation(metadata) if had and not has else metadata


def _replaced(metadata: Metadata, replacement: Metadata, given: Mapping[str, Any]) -> Metadata:
    if "exif" in given and has_gps(metadata.exif) and not has_gps(replacement.exif):
        metadata = without_location(replace(metadata, exif=b""))
    names = [name for key, fields in _REPLACES.items() if key in given for name in fields]
    metadata = replace(metadata, **{name: getattr(replacement, name) for name in names})
    return with_resolution(metadata, replacement.resolution) if "dpi" in given else metadata


def _orientation_left(findings: Findings, metadata: Metadata) -> int:
    """If the decoder has turned the picture, the tags only repeat what it did."""
    return (findings.turned == UPRIGHT and stated_orientation(metadata)) or UPRIGHT


def _picture(samples: Samples, findings: Findings, metadata: Metadata, orientation: int) -> Picture:
    pixels, profile = render(samples, metadata, findings.cicp, findings.info)
    alpha, shown = alpha_in_eight_bits(samples), findings.crop or slice(None)
    pixels = turned(pixels[shown], orientation)
    alpha = None if alpha is None else turned(alpha[shown], orientation)
    size = (pixels.shape[1], pixels.shape[0])
    applied = findings.turned if orientation == UPRIGHT else orientation
    metadata = geometry.upright(replace(metadata, icc=profile), size, applied)
    return Picture(pixels, alpha, metadata.to_parts())
