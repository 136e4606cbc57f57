"""This module gives each kind of metadata its place in another format, and names what has none."""

import io
import struct
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from tdnet.errors import notify
from tdnet.images.colour import profiles
from tdnet.images.metadata import iptc, xmp
from tdnet.images.metadata.exif import Directory, ExifBlock
from tdnet.images.metadata.exif_text import nested, with_whole_texts
from tdnet.images.metadata.pillow_info import EXIF_ERRORS, EXIF_PREFIX, PNG_XMP_KEYWORD, from_info
from tdnet.images.metadata.record import Metadata
from tdnet.images.metadata.resolution import resolution_in_exif, with_resolution_in_exif
from tdnet.images.metadata.tiff_tags import without_storage_tags
from tdnet.images.notices import listed

Options = dict[str, Any]

_NAMES = {
    "exif": "EXIF",
    "xmp": "XMP",
    "extended_xmp": "extended XMP",
    "iptc": "IPTC",
    "comment": "comment",
    "resolution": "resolution",
    "texts": "text",
}
_KEEPS_A_PROFILE = {"PNG", "JPEG", "MPO", "TIFF", "WEBP", "AVIF", "HEIF"}
_GREY_BECOMES_RGB = {("WEBP", "L"), ("WEBP", "LA"), ("AVIF", "LA"), ("HEIF", "LA")}
_SEGMENT_SIZE = 65533  # of a JPEG segment's content
_HIGHEST_DPI = 0xFFFF  # that JPEG can state
_APP1, _APP13 = 0xE1, 0xED
_AFTER_PNG_HEADER = 33
_TIFF_HEADER, _LONG, _FROM_THE_LEFT = 8, 4, 2  # its size; a type of tag; a predictor


def save_with_metadata(
    image: Image.Image, info: Mapping[Any, Any], file: BinaryIO, name: str, options: Options
) -> None:
    metadata = from_info(info)
    image, profile = _with_a_profile_that_suits(image, metadata.icc, name)
    options = options | ({"icc_profile": profile} if profile else {})
    save_with_options(image, file, name, with_metadata(options, metadata, name))


def with_metadata(options: Options, metadata: Metadata, name: str) -> Options:
    """The options of `save` gain all but the profile, and a notice names what has no place."""
    needs_one_packet = metadata.extended_xmp and name not in ("JPEG", "MPO")
    if needs_one_packet and (whole := xmp.merged(metadata.xmp, metadata.extended_xmp)):
        metadata = replace(metadata, xmp=whole, extended_xmp=b"")
    # A placer adds to the options of `save`, and returns the fields that it found a place for.
    placed = _PLACERS.get(name, _place_in_others)(metadata, options, name)
    lost = [label for key, label in _NAMES.items() if getattr(metadata, key) and key not in placed]
    if lost:
        cure = "write a JPEG" if name == "PNG" else "write a PNG"
        notify(
            f"{name} does not keep this metadata of the picture: {listed(lost)}; {cure} to keep it."
        )
    return options


def save_with_options(image: Image.Image, file: BinaryIO, name: str, options: Options) -> None:
    # Pillow's writers would help themselves to whatever `info` holds.
    own_info, image.info = image.info, {}
    try:
        if shape := options.pop("pixel_shape", None):
            _save_with_pixel_shape(image, file, name, options, shape)
        elif name == "TIFF" and image.mode != "YCbCr":  # compressed, Pillow reads that back as RGB
            _save_compressed_tiff(image, file, **options)
        else:
            image.save(file, name, **options)
    finally:
        image.info = own_info


def _with_a_profile_that_suits(
    image: Image.Image, profile: bytes, name: str
) -> tuple[Image.Image, bytes]:
    if image.mode in ("CMYK", "LAB"):  # they are written only to formats that keep a profile
        return image, profile
    mode = image.mode.removesuffix("A")
    profile = profiles.suited(profile, grey=mode in ("1", "L"))
    if profile and (name, image.mode) in _GREY_BECOMES_RGB:
        return image.convert(image.mode.replace("L", "RGB")), profiles.suited(profile, grey=False)
    if name in _KEEPS_A_PROFILE:
        return image, profile
    if not profiles.unless_redundant(profile):
        return image, b""
    from tdnet.images.colour.convert import to_srgb

    colours = to_srgb(np.atleast_3d(np.asarray(image))[..., : len(mode)], mode, profile)
    assert colours is not None
    notify(f"{name} is written without a colour profile, so the colours were converted to sRGB.")
    converted = Image.fromarray(colours[..., 0] if mode == "L" else colours)
    if image.mode != mode:
        converted.putalpha(image.getchannel("A"))
    return converted, b""


def _place_resolution(metadata: Metadata, options: Options) -> set[str]:
    resolution = metadata.resolution or resolution_in_exif(metadata.exif)
    if resolution is None or (resolution.per_inch and max(resolution) > _HIGHEST_DPI):
        return set()
    options["dpi" if resolution.per_inch else "pixel_shape"] = resolution[:2]
    return {"resolution"}


def _place_in_png(metadata: Metadata, options: Options, name: str) -> set[str]:
    from PIL.PngImagePlugin import PngInfo

    chunks = options["pnginfo"] = PngInfo()
    for keyword, value, language, translated in metadata.texts:
        keyword_bytes = keyword.encode("latin-1", "replace")[:79]
        if language or translated:
            chunks.add_itxt(keyword_bytes, value, language, translated)
        else:
            chunks.add_text(keyword_bytes, value)
    if metadata.comment:
        is_taken = any(text.keyword == "Comment" for text in metadata.texts)
        chunks.add_text("comment" if is_taken else "Comment", _as_text(metadata.comment))
    if metadata.xmp:
        chunks.add_itxt(PNG_XMP_KEYWORD, metadata.xmp)
    if metadata.iptc:  # as ImageMagick and ExifTool have it
        block = iptc.as_resource(metadata.iptc)
        lines = block.hex("\n", -36)
        chunks.add_text("Raw profile type iptc", f"\nIPTC profile\n{len(block):8}\n{lines}\n")
    options["exif"] = metadata.exif
    return {"exif", "xmp", "iptc", "comment", "texts"} | _place_resolution(metadata, options)


def _place_in_jpeg(metadata: Metadata, options: Options, name: str) -> set[str]:
    placed = {"xmp", "extended_xmp", "iptc"}
    packet, extension, segments = metadata.xmp, metadata.extended_xmp, []
    if len(packet) > xmp.LONGEST_IN_JPEG:
        extension = (xmp.merged(packet, extension) if extension else None) or packet
        packet = xmp.pointing_to(b"", extension)
    if guid := xmp.extension_guid(packet):
        head = xmp.JPEG_EXTENSION_PREFIX + guid + struct.pack(">I", len(extension))
        room = _SEGMENT_SIZE - len(head) - 4
        for start in range(0, len(extension), room):
            segments.append(
                (_APP1, head + struct.pack(">I", start) + extension[start : start + room])
            )
    block = iptc.as_resource(metadata.iptc) if metadata.iptc else b""
    room = _SEGMENT_SIZE - len(iptc.JPEG_PREFIX)
    for start in range(0, len(block), room):
        segments.append((_APP13, iptc.JPEG_PREFIX + block[start : start + room]))
    options["xmp"] = packet
    options["extra"] = b"".join(
        struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments
    )
    if len(EXIF_PREFIX + metadata.exif) <= _SEGMENT_SIZE:
        options["exif"] = metadata.exif and EXIF_PREFIX + metadata.exif
        placed.add("exif")
    return placed | _place_resolution(metadata, options) | _place_comment(metadata, options)


def _place_in_tiff(metadata: Metadata, options: Options, name: str) -> set[str]:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2
    from PIL.TiffTags import UNDEFINED

    placed, tags = {"xmp", "iptc"}, ImageFileDirectory_v2()
    try:
        exif = Image.Exif()
        exif.load(with_resolution_in_exif(metadata).exif)
        kept = Image.Exif()
        kept.update(with_whole_texts(without_storage_tags(nested(exif))))
        kept.tobytes()
    except EXIF_ERRORS:
        pass
    else:
        tags.update(kept)
        placed |= {"exif", "resolution"}
    if metadata.xmp:
        tags[Base.XMLPacket] = metadata.xmp
    if metadata.iptc:
        tags.tagtype[Base.IPTCNAA] = UNDEFINED
        tags[Base.IPTCNAA] = metadata.iptc
    if metadata.comment and Base.ImageDescription not in tags:
        tags[Base.ImageDescription] = metadata.comment
        placed.add("comment")
    options["tiffinfo"] = tags
    return placed


def _place_beside_exif(metadata: Metadata, options: Options, name: str) -> set[str]:
    """These formats have EXIF and XMP, and nothing else."""
    exif = with_resolution_in_exif(metadata).exif
    if name == "AVIF":  # its writer refuses unreadable EXIF, and rewrites any with an orientation
        block = ExifBlock(exif)
        block.remove(Directory.MAIN, {Base.Orientation})
        exif = bytes(block) if block.is_readable else b""
    if exif:  # JPEG XL's box starts with an offset, which its plugin leaves to us
        options["exif"] = (bytes(4) if name == "JXL" else EXIF_PREFIX) + exif
    if metadata.xmp:
        options["xmp"] = metadata.xmp
    kept = {"xmp": True, "exif": exif, "resolution": resolution_in_exif(exif)}
    return {key for key in kept if kept[key]}


def _place_in_others(metadata: Metadata, options: Options, name: str) -> set[str]:
    resolution = metadata.resolution
    if name in ("BMP", "DIB", "PDF") and resolution and resolution.per_inch:
        return _place_resolution(metadata, options)
    return _place_comment(metadata, options) if name in ("GIF", "JPEG2000") else set()


def _place_comment(metadata: Metadata, options: Options) -> set[str]:
    """A PNG's comment is one of its texts."""
    comments = [text.value.encode() for text in metadata.texts if text.keyword == "Comment"]
    joined = b"\n".join(filter(None, [metadata.comment, *comments]))
    if not joined or len(joined) > _SEGMENT_SIZE - 2:
        return set()
    options["comment"] = joined
    return {"comment", "texts"} if len(comments) == len(metadata.texts) else {"comment"}


def _as_text(comment: bytes) -> str:
    try:
        return comment.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return comment.rstrip(b"\0").decode("latin-1")


def _save_with_pixel_shape(
    image: Image.Image, file: BinaryIO, name: str, options: Options, shape: tuple[float, float]
) -> None:
    """PNG and JPEG can state a ratio with no unit, but Pillow cannot write one."""
    from fractions import Fraction

    ratio = Fraction(min(max(shape[0] / shape[1], 1 / 255), 255)).limit_denominator(255)
    buffer = io.BytesIO()
    image.save(buffer, name, **options)
    data = buffer.getbuffer()
    if name == "PNG":
        framed = png_chunk(b"pHYs", struct.pack(">IIB", *ratio.as_integer_ratio(), 0))
        file.writelines([data[:_AFTER_PNG_HEADER], framed, data[_AFTER_PNG_HEADER:]])
    else:
        struct.pack_into(">HH", data, 14, *ratio.as_integer_ratio())  # JFIF's densities
        file.write(data)


def png_chunk(kind: bytes, content: bytes) -> bytes:
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)


def _save_compressed_tiff(
    image: Image.Image, file: BinaryIO, tiffinfo: Any, **options: Any
) -> None:
    is_smooth = image.mode in ("L", "LA", "RGB", "RGBA", "CMYK")
    options["compression"] = "tiff_adobe_deflate"
    options["tiffinfo"] = {Base.Predictor: _FROM_THE_LEFT} if is_smooth else {}
    image.save(bare := io.BytesIO(), "TIFF", **options)
    write_tiff_with_tags(bare, tiffinfo, file)


def write_tiff_with_tags(bare: io.BytesIO, tiffinfo: Any, file: BinaryIO) -> None:
    """libtiff compresses, but cannot write EXIF's inner directories, so the tags are added here."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    data = bare.getbuffer()
    tags = ImageFileDirectory_v2(bytes(data[:_TIFF_HEADER]))
    end = tags.next  # of the strips, which libtiff writes before the directory
    bare.seek(end)
    tags.load(bare)
    tags.update(dict(tags))  # only the tags that have been looked at are written
    tags.tagtype.update(tiffinfo.tagtype | {Base.StripOffsets: _LONG})
    tags.update(tiffinfo)
    # Pillow counts these from the end of the directory.
    tags[Base.StripOffsets] = tuple(start - _TIFF_HEADER for start in tags[Base.StripOffsets])
    file.writelines([tags._get_ifh(), tags.tobytes(_TIFF_HEADER), data[_TIFF_HEADER:end]])


_PLACERS: dict[str, Callable[[Metadata, Options, str], set[str]]] = {
    "PNG": _place_in_png,
    "JPEG": _place_in_jpeg,
    "MPO": _place_in_jpeg,
    "TIFF": _place_in_tiff,
    **dict.fromkeys(("WEBP", "AVIF", "HEIF", "JXL"), _place_beside_exif),
}
