"""This module builds a Picture from what was read: metadata, colour and orientation in turn."""

import re
from dataclasses import replace

from PIL import Image

from tdnet.bitstream.container import Part
from tdnet.bitstream.depth import LightLevels
from tdnet.errors import notify
from tdnet.images.metadata import geometry, xmp
from tdnet.images.metadata.embedded import without_thumbnail
from tdnet.images.metadata.geometry import stated_orientation
from tdnet.images.metadata.move import UPRIGHT
from tdnet.images.metadata.pillow_info import from_info
from tdnet.images.metadata.record import Metadata
from tdnet.images.notices import listed
from tdnet.images.picture import Picture
from tdnet.images.pixels import Pixels
from tdnet.images.reading.colours import why_not_exact, with_its_colours
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.samples import Samples, own_values, samples_of
from tdnet.images.reading.turning import turned

_PHOTOSHOP_PATHS = range(2000, 3000)  # its other resources, but for IPTC, are its own settings
# The XMP properties that announce a gain map or a video after the picture.
_ANNOUNCEMENTS = re.compile(rb"hdrgm:|G?Container:Directory|G?Camera:(MotionPhoto|MicroVideo)")


def samples_to_code(image: Image.Image, facts: FileFacts) -> Samples:
    samples = facts.samples or samples_of(image, facts.info.get("transparency"))
    return samples if facts.bits is None else replace(samples, file_bits=facts.bits)


def gather_metadata(facts: FileFacts, strip: bool) -> Metadata:
    """A notice names what of the file has no place in a .tdn file."""
    metadata, lost = from_info(facts.info), list(facts.lost_metadata)
    packet = xmp.as_utf8(metadata.xmp)
    if (facts.lost_pictures or facts.gain_map) and _ANNOUNCEMENTS.search(packet):
        from tdnet.images.metadata.xmp_tree import without

        plain = without(packet, lambda name, _: bool(_ANNOUNCEMENTS.match(name.encode())))
        packet = plain or packet
    is_extended = xmp.extension_guid(packet) is not None
    if is_extended and not metadata.extended_xmp:
        lost.append("extended XMP")
    resources = facts.info.get("photoshop")
    if isinstance(resources, dict) and any(number in _PHOTOSHOP_PATHS for number in resources):
        lost.append("Photoshop paths")
    if lost := facts.lost_pictures + ([] if strip else lost):
        notify(f"a .tdn file does not keep its {listed(lost)}.")
    return replace(metadata, xmp=packet, extended_xmp=metadata.extended_xmp if is_extended else b"")


def orientation_to_apply(facts: FileFacts, metadata: Metadata) -> int:
    """If the decoder has turned the picture, the tags only repeat what it did."""
    stated = stated_orientation(metadata) or UPRIGHT
    if facts.is_turn_final:  # but for a tag that the caller has set
        in_file = Metadata(exif=facts.file_exif, xmp=metadata.xmp)
        stated = UPRIGHT if stated == stated_orientation(in_file) else stated
    return stated if facts.turned == UPRIGHT else UPRIGHT


def build_picture(
    samples: Samples, facts: FileFacts, metadata: Metadata, orientation: int, lossless: bool
) -> Picture:
    def shown(values: Pixels) -> Pixels:
        return turned(values[facts.crop or slice(None)], orientation)

    altered = why_not_exact(samples, metadata, facts.cicp)
    own = None if altered else own_values(samples, lossless)
    as_it_is = None if own is None else Picture.of_planes(shown(own.planes), own.mode)
    if lossless and as_it_is and samples.mode in ("CMYK", "LAB"):
        picture, profile = as_it_is, metadata.icc
    else:
        stored = with_its_colours(samples, metadata, facts.cicp, facts.info)
        pixels, alpha = shown(stored.pixels), None if stored.alpha is None else shown(stored.alpha)
        picture = replace(stored, pixels=pixels, alpha=alpha, indexed=as_it_is)
        profile = stored.metadata.get(Part.ICC, b"")
        picture = as_it_is if lossless and as_it_is else picture
    if picture.depth:
        picture = replace(picture, depth=picture.depth._replace(light_levels=facts.light_levels))
    elif facts.light_levels != LightLevels():
        notify("an 8-bit picture's .tdn file does not keep its light levels.")
    if gain_map := facts.gain_map:
        upright_map = replace(gain_map, pixels=turned(gain_map.pixels, orientation))
        picture = replace(picture, gain_map=upright_map)
    size = (picture.pixels.shape[1], picture.pixels.shape[0])
    applied = facts.turned if orientation == UPRIGHT else orientation
    metadata = geometry.upright(without_thumbnail(replace(metadata, icc=profile)), size, applied)
    parts = metadata.to_parts()
    if own_profile := picture.metadata.get(Part.OWN_ICC):
        parts[Part.OWN_ICC] = own_profile
    return replace(picture, metadata=parts, altered=altered)
