"""This module keeps the texts of EXIF whole when Pillow writes it out.

Pillow reads each byte of a text as a Latin-1 letter, and writes "?" for any that is not ASCII.
"""

import io
from contextlib import suppress
from typing import Any, TypeGuard

from PIL import Image
from PIL.ExifTags import IFD


class _Verbatim(str):
    """Such a text is written as its own bytes. Plain bytes would get another TIFF type."""

    def encode(self, *_: Any, **__: Any) -> bytes:
        return super().encode("latin-1")


def exif_bytes(tags: Image.Exif) -> bytes:
    """A text that was read keeps its bytes, and one that the caller has set becomes UTF-8."""
    source = getattr(tags, "fp", None)
    kept = Image.Exif()
    kept.endian = tags.endian
    kept.update(with_whole_texts(nested(tags), source.getvalue() if _is_open(source) else b""))
    return kept.tobytes()


def nested(tags: Image.Exif) -> dict[int, Any]:
    """The result has the main directory's tags, and each inner directory as a dictionary."""
    main = dict(tags)
    for pointer in (IFD.Exif, IFD.GPSInfo):
        given = main.pop(pointer, None)
        inner = dict(given) if isinstance(given, dict) else _directory(tags, pointer)
        if isinstance(inner.get(IFD.Interop), int):
            inner[IFD.Interop] = _directory(tags, IFD.Interop)
        if inner:
            main[pointer] = inner
    return main


def _directory(tags: Image.Exif, pointer: int) -> dict[int, Any]:
    """Not through a copy of `tags`: Pillow takes a directory that is read twice for an overlap."""
    was_read = pointer in tags._ifds
    found = dict(tags.get_ifd(pointer))
    if not found and not was_read:  # looking into one that is not there has created it
        del tags._ifds[pointer]
    return found


def with_whole_texts(value: Any, source: bytes | None = None) -> Any:
    """`source` has the bytes that were read, and is None if every text was."""
    if isinstance(value, dict):
        return {tag: with_whole_texts(inner, source) for tag, inner in value.items()}
    if not isinstance(value, str) or isinstance(value, _Verbatim) or value.isascii():
        return value
    with suppress(UnicodeError):
        as_read = value.encode("latin-1")
        if source is None or as_read in source or as_read.decode():
            return _Verbatim(value)
    return _Verbatim(value.encode(errors="replace").decode("latin-1"))


def _is_open(source: object) -> TypeGuard[io.BytesIO]:
    return isinstance(source, io.BytesIO) and not source.closed
