"""This module makes grey or RGB with one profile, from samples and their colour tags."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from tdnet.bitstream.container import Part
from tdnet.bitstream.depth import HDR_NAMES, LINEAR, UNSPECIFIED
from tdnet.errors import notify
from tdnet.images.colour import icc, profiles
from tdnet.images.colour.spaces import SRGB_TRANSFER, Cicp
from tdnet.images.metadata.pillow_info import bare_exif
from tdnet.images.metadata.record import Metadata
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES, Pixels
from tdnet.images.reading.depth import deep_picture, in_bytes
from tdnet.images.reading.samples import Samples

_VIDEO_BLACK, _VIDEO_WHITE = 16, 235


def with_its_colours(
    samples: Samples, metadata: Metadata, cicp: Cicp | None, info: Mapping[Any, Any]
) -> Picture:
    """The picture is not turned yet, and its only metadata are its profiles."""
    if samples.mode in ("CMYK", "LAB"):
        colours, alpha = _in_bytes(samples)
        return Picture(converted_to_srgb(colours, samples.mode, metadata.icc), alpha)
    grey, tag = samples.mode == "L", cicp or icc.cicp_in(metadata.icc)
    if cicp and not cicp.full_range:
        samples = _in_full_range(samples)
    if tag and tag.transfer in HDR_NAMES:
        own = metadata.icc if icc.cicp_in(metadata.icc) == Cicp(*tag[:2]) else b""
        shown = profiles.from_cicp(Cicp(tag.primaries, SRGB_TRANSFER), grey)
        is_suited = icc.space_of(own) == (icc.GREY if grey else icc.RGB)
        parts = {Part.ICC: shown, Part.OWN_ICC: own if is_suited else b""}
        _tell_if_narrowed(samples)
        return replace(deep_picture(samples, tag), metadata=parts)
    profile = _profile(metadata, cicp, info, grey)
    if samples.colours.dtype in (BYTES, bool):
        return Picture(*_in_bytes(samples), {Part.ICC: profile})
    parts = {Part.ICC: profile}
    if (in_srgbs_curve := profiles.if_linear(profile)) is not None:
        tag = Cicp(tag.primaries if tag else UNSPECIFIED, LINEAR)
        parts = {Part.ICC: in_srgbs_curve, Part.OWN_ICC: profile}
    elif tag and (tag.transfer == LINEAR or tag[:2] == (UNSPECIFIED, UNSPECIFIED)):
        tag = None
    return replace(deep_picture(samples, tag, bool(profile)), metadata=parts)


def _profile(metadata: Metadata, cicp: Cicp | None, info: Mapping[Any, Any], grey: bool) -> bytes:
    """The first of these counts: `cicp`, the profile, PNG's older tags in `info`, and EXIF."""
    profile = profiles.suited(metadata.icc, grey)
    if cicp and cicp[:2] != (UNSPECIFIED, UNSPECIFIED):
        tagged = profiles.from_cicp(cicp, grey)
        return profile if profile and _agree(profile, tagged) else tagged
    if not metadata.icc and not isinstance(info.get("srgb"), int):
        profile = profiles.from_gamma_and_chromaticity(info, grey)
        for exif in (metadata.exif, bare_exif(info.get("exif"))):  # `save` stores only the first
            profile = profile or profiles.from_exif(exif, grey)
    return profile


def _in_bytes(samples: Samples) -> tuple[Pixels, Pixels | None]:
    _tell_if_narrowed(samples)
    if samples.are_bytes and not samples.premultiplied:
        return samples.colours, samples.alpha
    return in_bytes(deep_picture(samples, None))


def _tell_if_narrowed(samples: Samples) -> None:
    if samples.file_bits > 8 and (samples.bits <= 8 or samples.mode == "CMYK"):
        notify(f"the picture has {samples.file_bits} bits a channel; it was scaled to 8.")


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
        "HDR colours": tag and tag.transfer in HDR_NAMES,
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
