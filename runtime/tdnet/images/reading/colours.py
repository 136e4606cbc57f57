"""This module makes 8-bit grey or RGB with one profile, from samples and their colour tags."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from tdnet.errors import notify
from tdnet.images.colour import icc, profiles
from tdnet.images.colour.hdr import tone_map
from tdnet.images.colour.spaces import HLG, PQ, UNSPECIFIED, Cicp
from tdnet.images.metadata.pillow_info import bare_exif
from tdnet.images.metadata.record import Metadata
from tdnet.images.pixels import Pixels
from tdnet.images.reading.depth import colours_in_eight_bits
from tdnet.images.reading.samples import Samples

_HDR_NAMES = {PQ: "PQ", HLG: "HLG"}
_SRGB_TRANSFER = 13
_VIDEO_BLACK, _VIDEO_WHITE = 16, 235


def display_colours(
    samples: Samples, metadata: Metadata, cicp: Cicp | None, info: Mapping[Any, Any]
) -> tuple[Pixels, bytes]:
    """The first of these counts: `cicp`, the profile, PNG's older tags in `info`, and EXIF."""
    if samples.mode in ("CMYK", "LAB"):
        return converted_to_srgb(colours_in_eight_bits(samples), samples.mode, metadata.icc), b""
    grey = samples.mode == "L"
    if cicp and not cicp.full_range:
        samples = _in_full_range(samples)
    tag = cicp or icc.cicp_in(metadata.icc)
    if tag and tag.transfer in _HDR_NAMES:
        profile = profiles.from_cicp(Cicp(tag.primaries, _SRGB_TRANSFER), grey)
        return _in_standard_range(samples, tag), profile
    pixels, profile = colours_in_eight_bits(samples), profiles.suited(metadata.icc, grey)
    if cicp and cicp[:2] != (UNSPECIFIED, UNSPECIFIED):
        tagged = profiles.from_cicp(cicp, grey)
        return pixels, profile if profile and _agree(profile, tagged) else tagged
    if not metadata.icc and not isinstance(info.get("srgb"), int):
        profile = profiles.from_gamma_and_chromaticity(info, grey)
        for exif in (metadata.exif, bare_exif(info.get("exif"))):  # `save` stores only the first
            profile = profile or profiles.from_exif(exif, grey)
    return pixels, profile


def why_not_exact(samples: Samples, metadata: Metadata, cicp: Cicp | None) -> str | None:
    """The result says what the picture has, if not even a lossless file can keep its values."""
    tag, bits = cicp or icc.cicp_in(metadata.icc), max(samples.bits, samples.file_bits)
    needs_own_mode = samples.mode in ("CMYK", "LAB")
    reasons = {
        f"{bits} bits a channel": bits > 8,
        "signed samples": samples.colours.dtype.kind == "i",
        f"{samples.mode} colours with alpha": needs_own_mode and samples.alpha is not None,
        f"{samples.mode} colours of under 8 bits": needs_own_mode and not samples.are_bytes,
        "premultiplied alpha of an odd kind": samples.premultiplied and not samples.are_bytes,
        "HDR colours": tag and tag.transfer in _HDR_NAMES,
        "video-range levels": cicp and not cicp.full_range,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _agree(profile: bytes, tagged: bytes) -> bool:
    from tdnet.images.colour.convert import looks_the_same

    return bool(looks_the_same(profile, tagged or None))


def _in_full_range(samples: Samples) -> Samples:
    colours = samples.colours
    if colours.dtype not in (np.uint8, np.uint16):
        return samples
    top = np.iinfo(colours.dtype).max
    levels = np.arange(top + 1) * (256 / (top + 1))
    widened = np.clip((levels - _VIDEO_BLACK) / (_VIDEO_WHITE - _VIDEO_BLACK), 0, 1) * top
    return replace(samples, colours=np.rint(widened).astype(colours.dtype)[colours])


def _in_standard_range(samples: Samples, cicp: Cicp) -> Pixels:
    colours, bits = samples.colours, samples.bits
    if colours.dtype.kind != "u" or bits > 16 or samples.premultiplied or samples.white_is_zero:
        colours, bits = colours_in_eight_bits(samples), 8
    depth = f", {samples.file_bits} bits" if samples.file_bits > 8 else ""
    notify(
        f"the picture is HDR ({_HDR_NAMES[cicp.transfer]}{depth}); it was tone-mapped to standard "
        "range in 8 bits, so its highlights lost their brightness."
    )
    return tone_map(colours, bits, cicp)


def converted_to_srgb(colours: Pixels, mode: str, profile: bytes) -> Pixels:
    """The colours are CMYK or LAB, and a notice says that they were converted."""
    from tdnet.images.colour.convert import to_srgb

    converted = to_srgb(colours, mode, None if mode == "LAB" else profile)
    if converted is not None:
        how = "" if mode == "LAB" else " through its profile"
        notify(f"the picture is {mode}; it was converted to sRGB{how}.")
        return converted
    notify(f"the picture is {mode} with no usable profile; it was converted to plain RGB.")
    return np.asarray(Image.frombytes(mode, colours.shape[1::-1], colours.tobytes()).convert("RGB"))
