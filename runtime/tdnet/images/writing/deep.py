"""This module writes a deep picture's values as PNG, TIFF, AVIF or JPEG XL."""

import io
import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tdnet.bitstream.depth import HDR_NAMES, LINEAR, NIT, PQ, UNSPECIFIED, Depth, LightLevels
from tdnet.errors import TDNetError, notify, reason
from tdnet.images import embed
from tdnet.images.colour import icc
from tdnet.images.colour.spaces import CICP_PRIMARIES, SRGB_CURVE, SRGB_PRIMARIES, Cicp
from tdnet.images.deep.showing import shown_values
from tdnet.images.metadata.pillow_info import from_info
from tdnet.images.notices import one_notice
from tdnet.images.pixels import bands
from tdnet.images.reading.formats.png_chunks import chunks_of
from tdnet.images.reading.formats.tiff_ordinary import GDAL_NO_DATA
from tdnet.images.write import check_size
from tdnet.images.writing.avif import avif_file
from tdnet.images.writing.jxl import jxl_file

_ASCII = 2  # a TIFF tag's type
_AFTER_PNG_HEADER = 33


class Colours(NamedTuple):
    """A picture with neither is in sRGB, or states nothing."""

    cicp: Cicp | None
    profile: bytes


def save_deep(
    values: NDArray[Any],
    depth: Depth,
    info: Mapping[Any, Any],
    own_profile: bytes,
    file: BinaryIO,
    name: str,
    quality: int | None = None,
) -> None:
    """The format must be one that `holds_depth` allows. What it lacks is named in one notice."""
    check_size((values.shape[1], values.shape[0]), name)
    metadata = from_info(info)
    is_named = depth.transfer in HDR_NAMES or UNSPECIFIED not in (depth.primaries, depth.transfer)
    colours = Colours(
        Cicp(depth.primaries, depth.transfer) if is_named else None,
        own_profile if depth.is_tone_mapped else metadata.icc,
    )
    with one_notice():
        if name != "TIFF":
            values = _with_black_at_zero(values, depth)
            if not math.isnan(depth.no_data):
                notify(f"{name} cannot say that {depth.no_data:g} marks gaps; write a TIFF.")
        options = embed.with_metadata({}, metadata, name)
        if quality is not None and name == "AVIF":
            options["quality"] = quality
        elif quality is not None:
            notify(f"a deep picture's {name} has no further loss, so the quality had no effect.")
        try:
            _WRITERS[name](values, depth, colours, options, file)
        except (ValueError, RuntimeError) as error:
            cure = "decode a region" if name == "TIFF" else "write a TIFF instead"
            raise TDNetError(f"cannot write {name}: {reason(error)}; {cure}.") from error


def _png(
    values: NDArray[Any], depth: Depth, colours: Colours, options: embed.Options, file: BinaryIO
) -> None:
    """Pillow writes the metadata into a picture of one pixel, whose chunks are taken over."""
    chunks = {}
    if depth.bits != (bits := 8 * values.itemsize):
        chunks[b"sBIT"] = bytes([depth.bits] * values.shape[2])
    if colours.cicp:
        chunks[b"cICP"] = bytes([*colours.cicp[:2], 0, 1])
    display, content, _ = depth.light_levels
    if any(display):
        chunks[b"mDCV"] = struct.pack(">8H2I", *display)
    if any(content):
        chunks[b"cLLI"] = struct.pack(">2I", *content)
    _tell_of_lost_levels("PNG", depth, LightLevels(display, content))
    if depth.transfer == LINEAR:
        chunks[b"gAMA"] = struct.pack(">I", 100_000)
    options |= {"icc_profile": colours.profile}
    embed.save_with_options(Image.new("L", (1, 1)), carrier := io.BytesIO(), "PNG", options)
    taken = [chunk.whole for chunk in chunks_of(carrier) if chunk.kind not in (b"IHDR", b"IDAT")]
    room = 2 * values.nbytes + 4096  # its own guess is too small for noise
    planes = _in_bits(values, depth, bits)
    data = memoryview(imagecodecs.png_encode(planes, strategy=zlib.Z_RLE, out=room))
    own = [embed.png_chunk(kind, content) for kind, content in chunks.items()]
    file.writelines([data[:_AFTER_PNG_HEADER], *own, *taken, data[_AFTER_PNG_HEADER:]])


def _tiff(
    values: NDArray[Any], depth: Depth, colours: Colours, options: embed.Options, file: BinaryIO
) -> None:
    planes, tags, bits = values.shape[2], options["tiffinfo"], 8 * values.itemsize
    if not math.isnan(gap := depth.no_data):
        gap *= (2**bits - 1) / (2**depth.bits - 1) if values.dtype.kind == "u" else 1
        gap = round(gap) if values.dtype.kind != "f" and math.isfinite(gap) else gap
        tags.tagtype[GDAL_NO_DATA], tags[GDAL_NO_DATA] = _ASCII, str(gap).removesuffix(".0")
    _tell_of_lost_levels("TIFF", depth, LightLevels())
    grey = "miniswhite" if depth.black > depth.white else "minisblack"
    bare = imagecodecs.tiff_encode(
        _in_bits(values, depth, bits),
        bigtiff=False,
        photometric="rgb" if planes > 2 else grey,
        planarconfig="contig",
        extrasample=None if planes % 2 else "unassalpha",
        compression=imagecodecs.TIFF.COMPRESSION.ADOBE_DEFLATE,
        predictor=True,
        iccprofile=_any_profile(colours, planes < 3) or None,
    )
    embed.write_tiff_with_tags(io.BytesIO(bare), tags, file)


def _avif(
    values: NDArray[Any], depth: Depth, colours: Colours, options: embed.Options, file: BinaryIO
) -> None:
    bits = 8 if values.itemsize == 1 else 10 if depth.bits <= 10 else 12
    if depth.bits > bits:
        notify(f"AVIF holds 12 of the picture's {depth.bits} bits; write a PNG to keep them all.")
    profile = b"" if colours.cicp else colours.profile
    levels = depth.light_levels._replace(peak=0)
    _tell_of_lost_levels("AVIF", depth, levels)
    file.write(
        avif_file(_in_bits(values, depth, bits), bits, colours.cicp, profile, levels, options)
    )


def _jxl(
    values: NDArray[Any], depth: Depth, colours: Colours, options: embed.Options, file: BinaryIO
) -> None:
    profile = _any_profile(colours, values.shape[2] < 3)
    _, content, peak = depth.light_levels
    brightest = content[0] if depth.transfer == PQ else 0
    _tell_of_lost_levels("JXL", depth, LightLevels(content=(brightest, 0), peak=peak))
    file.write(jxl_file(values, depth, colours.cicp, profile, options, (peak or brightest) / NIT))


def _tell_of_lost_levels(name: str, depth: Depth, kept: LightLevels) -> None:
    if kept != depth.light_levels:
        cure = "JPEG XL" if depth.light_levels.peak else "PNG"
        notify(f"{name} does not keep all the picture's light levels; write a {cure} to keep them.")


def _with_black_at_zero(values: NDArray[Any], depth: Depth) -> NDArray[Any]:
    if depth.black < depth.white:
        return values
    values = values.copy()
    values[..., 0] = depth.black + depth.white - values[..., 0]
    return values


def _in_bits(values: NDArray[Any], depth: Depth, bits: int) -> NDArray[Any]:
    """Unsigned values are scaled so that white stays white. One plane loses its axis."""
    if bits != depth.bits and values.dtype.kind == "u":
        scaled, factor = np.empty_like(values), (2**bits - 1) / (2**depth.bits - 1)
        for rows in bands(values):
            scaled[rows] = np.rint(values[rows] * factor).clip(0, 2**bits - 1)
        values = scaled
    return values[..., 0] if values.shape[2] == 1 else values


def _any_profile(colours: Colours, grey: bool) -> bytes:
    """One for HDR names its transfer in a tag, and has a curve for viewers that overlook that."""
    cicp = colours.cicp
    if colours.profile or cicp is None or cicp.transfer not in HDR_NAMES:
        return colours.profile
    ramp = np.linspace(0, 1, 256).reshape(1, -1, 1)
    shown = shown_values(ramp, Depth(ramp.dtype, 64, transfer=cicp.transfer)).ravel()
    primaries = None if grey else CICP_PRIMARIES.get(cicp.primaries, SRGB_PRIMARIES)
    return icc.build(HDR_NAMES[cicp.transfer], primaries, SRGB_CURVE.to_light(shown / 255), cicp)


_WRITERS = {"PNG": _png, "TIFF": _tiff, "AVIF": _avif, "JXL": _jxl}
