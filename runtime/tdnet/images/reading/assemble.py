"""What was found of a picture, to a Picture: metadata, colour and orientation in turn."""

import re
from dataclasses import replace

from PIL import Image

from tdnet.errors import notify
from tdnet.images.metadata import geometry, xmp
from tdnet.images.metadata.geometry import UPRIGHT, stated_orientation
from tdnet.images.metadata.pillow_info import from_info
from tdnet.images.metadata.record import Metadata
from tdnet.images.notices import listed
from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels
from tdnet.images.reading.depth import alpha_in_eight_bits
from tdnet.images.reading.formats.findings import Findings
from tdnet.images.reading.render import alteration, render
from tdnet.images.reading.samples import Samples, own_values, samples_of
from tdnet.images.reading.turning import turned

_PHOTOSHOP_PATHS = range(2000, 3000)  # its other resources, but for IPTC, are its own settings
# The XMP properties that announce a gain map or a video after the picture.
_ANNOUNCEMENTS = re.compile(rb"^(hdrgm:|G?Container:Directory|G?Camera:(MotionPhoto|MicroVideo))")


def best_samples(image: Image.Image, findings: Findings) -> Samples:
    samples = findings.samples or samples_of(image, findings.info.get("transparency"))
    return samples if findings.bits is None else replace(samples, file_bits=findings.bits)


def gather_metadata(findings: Findings, strip: bool) -> Metadata:
    """Also names what of the file has no place in a .tdn file."""
    metadata, lost = from_info(findings.info), list(findings.lost_metadata)
    packet = xmp.as_utf8(metadata.xmp)
    if findings.lost_pictures:
        packet = xmp.without(packet, _ANNOUNCEMENTS) or packet
    is_extended = xmp.extension_guid(packet) is not None
    if is_extended and not metadata.extended_xmp:
        lost.append("extended XMP")
    resources = findings.info.get("photoshop")
    if isinstance(resources, dict) and any(number in _PHOTOSHOP_PATHS for number in resources):
        lost.append("Photoshop paths")
    if lost := findings.lost_pictures + ([] if strip else lost):
        notify(f"a .tdn file does not keep its {listed(lost)}.")
    return replace(metadata, xmp=packet, extended_xmp=metadata.extended_xmp if is_extended else b"")


def orientation_left(findings: Findings, metadata: Metadata) -> int:
    """If the decoder has turned the picture, the tags only repeat what it did."""
    if findings.turned != UPRIGHT:
        return UPRIGHT
    return stated_orientation(metadata) or UPRIGHT


def assemble(
    samples: Samples, findings: Findings, metadata: Metadata, orientation: int, lossless: bool
) -> Picture:
    def shown(values: Pixels) -> Pixels:
        return turned(values[findings.crop or slice(None)], orientation)

    altered = alteration(samples, metadata, findings.cicp)
    own = None if altered else own_values(samples, lossless)
    as_it_is = None if own is None else Picture.of_planes(shown(own.planes), own.mode)
    if lossless and as_it_is and samples.mode in ("CMYK", "LAB"):
        picture, profile = as_it_is, metadata.icc
    else:
        pixels, profile = render(samples, metadata, findings.cicp, findings.info)
        alpha = alpha_in_eight_bits(samples)
        picture = Picture(shown(pixels), None if alpha is None else shown(alpha), indexed=as_it_is)
        picture = as_it_is if lossless and as_it_is else picture
    size = (picture.pixels.shape[1], picture.pixels.shape[0])
    applied = findings.turned if orientation == UPRIGHT else orientation
    metadata = geometry.upright(replace(metadata, icc=profile), size, applied)
    return replace(picture, metadata=metadata.to_parts(), altered=altered)
