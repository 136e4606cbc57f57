"""The rarer formats, each of which needs only a few lines."""

import re
import struct
from typing import IO

import numpy as np
from PIL import Image

from tdnet.errors import notify
from tdnet.images.colour.spaces import Cicp
from tdnet.images.reading.formats.boxes import boxes, child
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.samples import Samples

_JP2_UUIDS = {bytes.fromhex("be7acfcb97a942e89c71999491e3afac"): "xmp", b"JpgTiffExif->JP2": "exif"}
_JP2_PROFILE_METHODS = (2, 3)
_PSD_RESOLUTION, _PSD_EXIF, _PSD_XMP = 1005, 1058, 1060
_FITS_BLOCK = 2880


def add_jpeg2000_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    file.seek(0)
    data = memoryview(file.read())
    is_bare = bytes(data[:2]) == b"\xff\x4f"
    stream = data if is_bare else child(data, b"jp2c")
    facts.bits = (stream[42] & 0x7F) + 1  # of the first component, in the SIZ segment
    if is_bare:
        return
    colour = child(child(data, b"jp2h"), b"colr")
    if colour and colour[0] in _JP2_PROFILE_METHODS:
        facts.info.setdefault("icc_profile", bytes(colour[3:]))
    for kind, content in boxes(data):
        if kind == b"uuid" and (key := _JP2_UUIDS.get(bytes(content[:16]))):
            facts.info.setdefault(key, bytes(content[16:]))
        elif kind in (b"uuid", b"xml "):
            facts.lost_metadata.append(f"{kind.decode().strip()} box")


def add_bmp_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    """Headers of versions 4 and 5 can name a colour space."""
    start = 14 if image.format == "BMP" else 0
    file.seek(start)
    header = file.read(124)
    size, space = int.from_bytes(header[:4], "little"), header[56:60][::-1]
    if size >= 124 and space == b"MBED":
        offset, length = struct.unpack_from("<II", header, 112)
        file.seek(start + offset)
        facts.add("icc_profile", file.read()[:length])
    elif size >= 108 and space == b"LINK":
        notify("its colour profile is in another file, and sRGB was assumed.")
    elif size >= 108 and space == bytes(4):
        corners = np.frombuffer(header, "<i4", 9, 60).reshape(3, 3) / 2**30  # XYZ of each
        gamma = struct.unpack_from("<I", header, 100)[0] / 2**16
        if gamma and (corners.sum(axis=1) > 0).all():
            points = corners[:, :2] / corners.sum(axis=1, keepdims=True)
            facts.add("chromaticity", (0.3127, 0.3290, *points.ravel().tolist()))
            facts.add("gamma", 1 / gamma)


def add_gif_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    file.seek(0)
    data = file.read()
    if match := re.search(rb"\x21\xff\x0bXMP DataXMP([^\x01]*)\x01\xff\xfe", data):
        facts.add("xmp", match[1])
    if match := re.search(rb"\x21\xff\x0bICCRGBG1012", data):
        pieces, position = [], match.end()
        while size := data[position]:
            pieces.append(data[position + 1 : position + 1 + size])
            position += 1 + size
        facts.add("icc_profile", b"".join(pieces))


def add_psd_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    resources = {number: content for number, _, content in getattr(image, "resources", [])}
    facts.info.setdefault("photoshop", resources)
    for key, number in (("exif", _PSD_EXIF), ("xmp", _PSD_XMP)):
        facts.add(key, resources.get(number))
    if _PSD_RESOLUTION in resources:
        across, down = struct.unpack_from(">I4xI", resources[_PSD_RESOLUTION])
        facts.add("dpi", (across / 2**16, down / 2**16))


def add_ppm_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    file.seek(0)
    kind, *numbers = re.sub(rb"#[^\r\n]*", b"", file.read(4096)).split(maxsplit=4)
    if kind in (b"P2", b"P3", b"P5", b"P6"):
        facts.bits = int(numbers[2]).bit_length()
        if image.mode == "I":  # Pillow has scaled it to 16 bits
            colours = np.asarray(image).clip(0, 0xFFFF).astype(np.uint16)[..., None]
            facts.samples = Samples("L", colours, None, 16, facts.bits)


def add_sgi_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    file.seek(3)
    facts.bits = 8 * file.read(1)[0]


def add_tga_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    facts.add("comment", facts.info.get("id_section", b"").rstrip(b"\0"))


def add_dds_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    if getattr(image, "pixel_format", "").startswith("BC6"):
        notify("the picture is HDR (BC6H); it was clipped to standard range in 8 bits.")
        facts.cicp = Cicp(primaries=1, transfer=8)  # linear


def add_fits_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    """Its 16-bit samples are signed, and BZERO is added to them. Pillow does neither."""
    if image.mode == "I;16":
        file.seek(0)
        match = re.search(rb"BZERO   = *([-+.\dE]+)", file.read(16 * _FITS_BLOCK))
        colours = np.asarray(image)[..., None]
        if match and float(match[1]) == 2**15:
            facts.samples = Samples("L", colours ^ np.uint16(2**15), None, 16, 16)
        else:
            facts.samples = Samples("L", colours.view(np.int16), None, 16, 16)
