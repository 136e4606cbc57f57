"""This module finds the EXIF of an open image as its owner has left it.

Pillow keeps it twice: as bytes in `info`, and as the object that `getexif` hands out. A change to
either leaves the other as it was.
"""

import io
from contextlib import suppress
from typing import NamedTuple

from PIL import Image

from tdnet.images.metadata.exif import Directory, ExifBlock
from tdnet.images.metadata.exif_text import nested
from tdnet.images.metadata.pillow_info import EXIF_ERRORS, PNG_XMP_KEYWORD, bare_exif


class ExifHistory(NamedTuple):
    earlier: bytes  # as far as the image remembers
    now: bytes


def exif_history(image: Image.Image, stored: bytes) -> ExifHistory:
    """`stored` is what the image's `info` holds now."""
    try:
        handed_out = image.getexif()
    except EXIF_ERRORS:
        return ExifHistory(stored, stored)
    source = getattr(handed_out, "fp", None)
    loaded = bare_exif(source.getvalue()) if isinstance(source, io.BytesIO) else b""
    if loaded and loaded != stored:  # `info` was changed later
        with suppress(*EXIF_ERRORS):
            if b"?" in stored and bare_exif(handed_out.tobytes()) == stored:
                stored = bare_exif(handed_out)  # `exif_transpose` has spoilt the texts in `info`
        return ExifHistory(loaded, stored)
    if stored and not loaded and not handed_out:  # or it was filled later
        return ExifHistory(stored, stored)
    try:
        before, after = _values(_untouched(image, stored)), _values(handed_out)
    except EXIF_ERRORS:  # then deletions from the main directory are all that can be told
        present = ExifBlock(stored).tags(Directory.MAIN)
        before = {(Directory.MAIN, tag): "" for tag in present}
        after = {(Directory.MAIN, tag): "" for tag in present if tag in handed_out}
    if after == before:
        return ExifHistory(stored, stored)
    if after and after.items() <= before.items():
        return ExifHistory(stored, _without(stored, before.keys() - after.keys()))
    return ExifHistory(stored, bare_exif(handed_out) if after else b"")


def _untouched(image: Image.Image, stored: bytes) -> Image.Exif:
    """`getexif` gave this at first. It includes an orientation that Pillow copies from XMP."""
    twin = Image.Image()
    twin.info = {key: image.info[key] for key in ("xmp", PNG_XMP_KEYWORD) if key in image.info}
    twin.info["exif"] = stored
    return twin.getexif()


def _values(exif: Image.Exif) -> dict[tuple[Directory, int], str]:
    directories = {Directory.MAIN: (main := nested(exif))}
    for directory in (Directory.PHOTO, Directory.GPS):
        if directory.value in main:
            directories[directory], main[directory.value] = main[directory.value], "a directory"
    return {
        (directory, tag): repr(value)  # 0/0 is common in EXIF, and is not equal to itself
        for directory, tags in directories.items()
        for tag, value in tags.items()
    }


def _without(exif: bytes, removed: set[tuple[Directory, int]]) -> bytes:
    block = ExifBlock(exif)
    if not block.is_readable:
        return exif
    for directory in Directory:
        block.remove(directory, {tag for place, tag in removed if place is directory})
    block.scrub()
    return bytes(block)
