"""This module checks a PNG's chunks, and reads the metadata in them within TDNet's own limits.

Pillow has a lower limit for each, refuses a picture for a wrong checksum on a comment, and checks
none on the pixels.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from PIL import Image, ImageFile
from PIL.PngImagePlugin import iTXt

from tdnet.errors import TDNetError, notify
from tdnet.images.metadata.pillow_info import PNG_XMP_KEYWORD
from tdnet.images.metadata.record import check_text_count
from tdnet.images.notices import listed
from tdnet.images.reading.formats.refusals import misread
from tdnet.limits import Limits

SIGNATURE = b"\x89PNG\r\n\x1a\n"
RAW_PROFILE = "Raw profile type "  # ImageMagick's and ExifTool's way to hold other metadata
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_MARK = 77  # a value that few pictures end with
CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by the type of colour
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"IDAT", b"fdAT")


class Chunk(NamedTuple):
    kind: bytes
    content: memoryview
    whole: memoryview  # with its size, its kind and its checksum, as far as the file has them

    @property
    def fails_its_checksum(self) -> bool:
        is_whole = len(self.whole) == 12 + int.from_bytes(self.whole[:4])
        return is_whole and zlib.crc32(self.whole[4:-4]) != int.from_bytes(self.whole[-4:])


def chunks_of(file: IO[bytes]) -> Iterator[Chunk]:
    file.seek(0)
    data = memoryview(file.read())
    rest = data[len(SIGNATURE) :] if data[: len(SIGNATURE)] == SIGNATURE else data[:0]
    while len(rest) >= 8:
        size, kind = struct.unpack_from(">I4s", rest)
        if kind == b"IEND" or not kind.isalnum():
            return
        yield Chunk(kind, rest[8 : 8 + size], rest[: 12 + size])
        rest = rest[12 + size :]


def split_off_metadata(file: IO[bytes], limits: Limits) -> tuple[io.BytesIO, dict[str, Any]]:
    """The PNG comes back without its texts and its profile, and those as they belong in `info`."""
    kept: list[bytes | memoryview] = [SIGNATURE]
    info: dict[str, Any] = {"more_text": []}
    damaged, count, size = [], 0, 0
    for chunk in chunks_of(file):
        kind, is_sound = chunk.kind, not chunk.fails_its_checksum
        if kind == b"CgBI":
            raise misread("PNG in Apple's variant for iOS apps (CgBI)")
        if kind == b"IHDR" and len(kept) > 1:
            raise TDNetError("this PNG is damaged (a header follows its start); restore it.")
        if kind in _PIXEL_CHUNKS and not is_sound:
            raise TDNetError(
                f"this PNG is damaged (its {kind.decode()} chunk fails its checksum); "
                "restore it from a copy."
            )
        if kind == b"iCCP":  # a wrong checksum is common here, and zlib has one of its own
            profile = _inflated(bytes(chunk.content).partition(b"\0")[2][1:], limits)
            info["icc_profile"], size, is_sound = profile, size + len(profile or b""), bool(profile)
        elif kind in TEXT_CHUNKS:
            check_text_count(count := count + 1, limits)
            if text := is_sound and text_in(kind, bytes(chunk.content), limits):
                _put_text(info, *text)
                size += len(text[1])
            is_sound = bool(text)
        elif is_sound:
            kept.append(chunk.whole)
        limits.check_metadata(size)
        damaged += [] if is_sound else [kind.decode()]
    if damaged:
        notify(f"its {listed(damaged)} chunk is damaged or fails its checksum, and was left out.")
    return io.BytesIO(b"".join(kept)), info


def refuse_missing_rows(image: Image.Image, file: IO[bytes]) -> None:
    """Where the pixels end early but in good order, Pillow leaves the last rows as they were.

    So the last pixel is marked before loading, and the rows are counted only if the mark remains.
    """
    if image.tell() or ImageFile.LOAD_TRUNCATED_IMAGES:
        return
    width, height = image.size
    canvas, last = Image.new(image.mode, image.size, None), (width - 1, height - 1)
    canvas.putpixel(last, _MARK)
    image.im, mark = canvas.im, canvas.getpixel(last)
    if image.getpixel(last) != mark:
        return
    inflater, lacking = zlib.decompressobj(), 0
    for kind, content, _ in chunks_of(file):
        if kind == b"IHDR":  # interlacing only adds to this
            lacking = height * (1 + -(-width * content[8] * CHANNELS[content[9]] // 8))
        rest = bytes(content) if kind == b"IDAT" else b""
        while lacking > 0 and (rows := inflater.decompress(rest, min(lacking, 1 << 24))):
            lacking, rest = lacking - len(rows), inflater.unconsumed_tail
    if lacking > 0:
        raise TDNetError("this PNG is damaged (it lacks its last rows); restore it from a copy.")


def text_in(kind: bytes, content: bytes, limits: Limits) -> tuple[str, str] | None:
    """The result is a text chunk's keyword and text, or None if it is malformed."""
    name, _, rest = content.partition(b"\0")
    keyword = name.decode("latin-1")
    if kind == b"iTXt":
        language, _, tail = rest[2:].partition(b"\0")
        translated, _, body = tail.partition(b"\0")
        plain = _inflated(body, limits) if rest[:1] == b"\1" else body
        if plain is None:
            return None
        if keyword == PNG_XMP_KEYWORD:  # it may be in another encoding, so its bytes must stay
            return keyword, plain.decode("latin-1")
        fields = (field.decode(errors="replace") for field in (plain, language, translated))
        return keyword, iTXt(*fields)
    plain = _inflated(rest[1:], limits) if kind == b"zTXt" else rest
    return None if plain is None else (keyword, plain.decode("latin-1"))


def _put_text(info: dict[str, Any], keyword: str, value: str) -> None:
    if keyword in (PNG_XMP_KEYWORD, "exif") and not isinstance(value, iTXt):
        info["xmp" if keyword == PNG_XMP_KEYWORD else keyword] = value.encode("latin-1")
    elif keyword not in info and (keyword == "comment" or keyword.startswith(RAW_PROFILE)):
        info[keyword] = value
    else:
        info["more_text"].append((keyword, value))


def _inflated(packed: bytes, limits: Limits) -> bytes | None:
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(packed, limits.max_metadata + 1)
    except zlib.error:
        return None
    limits.check_metadata(len(plain))
    return plain if inflater.eof else None
