"""This module decodes a JPEG through simplejpeg, which reports the damage that Pillow passes over.

libjpeg reports only its first warning, so it is given the picture without the harmless oddities.
"""

import io
import re
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageFile

from tdnet.errors import TDNetError, notify
from tdnet.images.pixels import Pixels
from tdnet.images.reading.samples import Samples, samples_of
from tdnet.images.sources import is_as_in_file

_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7]")  # but for the restarts within a scan
_SPARE_BYTES = re.compile(r"(\d+) extraneous bytes")
_START, _END = b"\xff\xd8", b"\xff\xd9"
_SCAN, _JFIF, _ADOBE, _COMMENT = 0xDA, 0xE0, 0xEE, 0xFE
_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
_SEQUENTIAL, _PROGRESSIVE = (0xC0, 0xC1, 0xC9), (0xC2, 0xCA)
_ARITHMETIC = 0xC9  # and the kinds of frame above it
_BETWEEN_SCANS = {_SCAN, 0xC4, 0xCC, 0xDB, 0xDD, _COMMENT, *range(0xE0, 0xF0)}
_PLAIN_JFIF = b"\xff\xe0\0\x10JFIF\0\1\1\0\0\1\0\1\0\0"
_COEFFICIENTS = 64
# The standard's codes for brightness, which cameras use, give no picture a long run of zeros.
_USUAL_CODES, _TABLES = bytes([0x10, 0, 2, 1, 3, 3, 2, 4, 3, 5, 5, 4, 4, 0, 0, 1, 125]), 1024
_LOST_SECTOR = bytes(256)
_MOST_ZEROS_CODED = 64  # at the end of a scan that is followed by more of them


class Stream(NamedTuple):
    plain: bytes  # the tables and the scans, with an end marker
    end: int  # in the file, of this picture
    is_cut: bool  # in a way of which libjpeg says nothing


def stream_at(data: bytes, start: int) -> Stream:
    view, position = memoryview(data), start + len(_START)
    pieces: list[bytes | memoryview] = [_START]
    frame = wanted = coded = 0  # the last two count each component's coefficients
    has_scans = False
    while (found := _MARKER.search(data, position)) and not (has_scans and coded >= wanted):
        kind, position = found[0][1], found.start()
        if found[0] == _END or (has_scans and kind not in _BETWEEN_SCANS):
            break
        end = position + 2 + int.from_bytes(view[position + 2 : position + 4])
        segment = bytes(view[position:end])
        if kind in _FRAMES and len(segment) > 9:
            frame, wanted = kind, segment[9] * _COEFFICIENTS
        if kind == _SCAN and len(segment) > 7:
            if frame in _SEQUENTIAL:  # some phones write zeros here
                segment = segment[:-3] + b"\0\x3f\0"
            first, last, bits = segment[-3:] if frame in _PROGRESSIVE else (0, 63, 0)
            coded += 0 if bits % 16 else segment[4] * (last - first + 1)
            after = _MARKER.search(data, end)
            position, has_scans = after.start() if after else len(data), True
            pieces += [segment, view[end:position]]
            continue
        if kind == _JFIF and segment[4:9] == b"JFIF\0":
            pieces.append(_PLAIN_JFIF)
        elif kind < _JFIF or kind == _ADOBE:
            pieces.append(segment)
        position = end
    has_end = data.startswith(_END, position)
    # An arithmetic decoder reads any length of scan as whole, so only a marker shows that it is.
    is_cut = (coded < wanted and not has_end) or (frame >= _ARITHMETIC and position == len(data))
    return Stream(b"".join([*pieces, _END]), position + 2 * has_end, is_cut)


def checked_samples(image: Image.Image, stream: Stream) -> Samples | None:
    """None leaves the pixels to Pillow, as it does those that the caller has loaded or drafted."""
    is_wanted = is_as_in_file(image)
    space = {"L": "GRAY", "CMYK": "CMYK"}.get(image.mode, "RGB")
    try:
        colours = _decoded(stream, space, {} if is_wanted else {"min_height": 1, "min_width": 1})
    except ValueError as error:
        warning = str(error)
    else:
        colours = np.invert(colours) if space == "CMYK" else colours  # as Adobe stores them
        return Samples(image.mode, colours) if is_wanted else None
    if spare := _SPARE_BYTES.search(warning):  # the scans are whole, and some cameras write these
        notify(f"this JPEG has {int(spare[1]):,} bytes too many, so it may be damaged.")
        twin = Image.open(io.BytesIO(stream.plain), formats=["JPEG"])
        return samples_of(twin, None) if is_wanted else None
    if re.search("Corrupt|Premature|Inconsistent", warning):  # or only Pillow knows its layout
        fault = f"this JPEG is damaged or cut short ({warning.rpartition(': ')[2]})"
        if is_wanted and not ImageFile.LOAD_TRUNCATED_IMAGES:
            raise TDNetError(f"{fault}; restore it from a copy.")
        notify(f"{fault}, so part of the picture is wrong.")
    return None


def _decoded(stream: Stream, space: str, least_size: dict[str, Any]) -> Pixels:
    """Zeros after the scans are padding. Zeros in their place are a download that broke off."""
    from simplejpeg import decode_jpeg

    if stream.is_cut:
        raise ValueError("Premature end of JPEG file")
    hole = stream.plain.find(_LOST_SECTOR) if _USUAL_CODES in stream.plain[:_TABLES] else -1
    if hole > 0 and stream.plain[hole : -len(_END)].strip(b"\0"):
        raise ValueError("Corrupt JPEG data: a stretch of it is all zeros")
    try:
        return np.asarray(decode_jpeg(stream.plain, space, **least_size))
    except ValueError as warning:
        scans, spare = stream.plain.removesuffix(_END), _SPARE_BYTES.search(str(warning))
        zeros = len(scans) - len(scans.rstrip(b"\0"))
        if not spare or zeros < int(spare[1]):
            raise
        if zeros > int(spare[1]) + _MOST_ZEROS_CODED:
            raise ValueError("Corrupt JPEG data: its end is all zeros") from warning
    return _decoded(stream._replace(plain=scans[: -int(spare[1])] + _END), space, least_size)
