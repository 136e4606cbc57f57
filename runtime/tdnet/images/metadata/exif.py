"""EXIF is edited where it lies. Writing it out anew would break the offsets in makers' notes."""

import re
import struct
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from PIL.ExifTags import IFD, Base

_BYTE, _ASCII, _SHORT, _LONG, _RATIONAL, _UNDEFINED, _DOUBLE = 1, 2, 3, 4, 5, 7, 12
# The struct format of one value, by TIFF type. 129 is EXIF 3's UTF-8.
_FORMATS = dict(enumerate(("B", "B", "H", "I", "II", "b", "B", "h", "i", "ii", "f", "d", "I"), 1))
_FORMATS[129] = "B"
_ENTRY_SIZE = 12
_INLINE_SIZE = 4  # a value up to this size lies in its entry
# A JPEG's frame header, since some makers overwrite the first bytes of their previews.
JPEG_FRAME = re.compile(rb"\xff[\xc0-\xc2]\x00[\x0b\x11\x14]\x08")
EMPTY = b"II*\0\x08\0\0\0" + bytes(6)


class Directory(Enum):
    """The value is the tag that points to the directory."""

    MAIN = 0
    PHOTO = IFD.Exif
    GPS = IFD.GPSInfo
    INTEROP = IFD.Interop
    THUMBNAIL = IFD.IFD1


class _Entry(NamedTuple):
    tag: int
    type: int
    position: int
    value: slice


class ExifBlock:
    """What cannot be read is taken as absent, and is left as it is."""

    def __init__(self, data: bytes) -> None:
        self._data = bytearray(data)
        self._order = "<" if data.startswith(b"II") else ">"

    def __bytes__(self) -> bytes:
        return bytes(self._data)

    @property
    def is_readable(self) -> bool:
        return self._start(Directory.MAIN) is not None

    def tags(self, directory: Directory) -> set[int]:
        return {entry.tag for entry in self._entries(directory)}

    def value(self, directory: Directory, tag: int) -> bytes:
        entry = self._find(directory, tag)
        return bytes(self._data[entry.value]) if entry else b""

    def number(self, directory: Directory, tag: int) -> float | None:
        """The result is a tag's first value, whichever type it is written in."""
        if entry := self._find(directory, tag):
            value = self._data[entry.value]
            with suppress(struct.error, ValueError, ZeroDivisionError):
                if entry.type == _ASCII or (entry.type == _UNDEFINED and value[:1].isdigit()):
                    return float(value.strip(b"\0 "))
                first, *divisor = struct.unpack_from(self._order + _FORMATS[entry.type], value)
                return float(first / divisor[0] if divisor else first)
        return None

    def numbers(self, directory: Directory, tag: int) -> list[float]:
        """Only a tag of 16-bit integers or of doubles gives its values."""
        entry = self._find(directory, tag)
        if entry is None or entry.type not in (_SHORT, _DOUBLE):
            return []
        layout = self._order + _FORMATS[entry.type]
        return [number for (number,) in struct.iter_unpack(layout, self._data[entry.value])]

    def replace_numbers(self, directory: Directory, tag: int, numbers: Sequence[float]) -> None:
        """The new values take the places of those that `numbers` returned."""
        if numbers and (entry := self._find(directory, tag)):
            if entry.type == _SHORT:
                numbers = [min(max(round(number), 0), 0xFFFF) for number in numbers]
            self._pack(f"{len(numbers)}{_FORMATS[entry.type]}", entry.value.start, *numbers)

    def tags_matching(self, directory: Directory, pattern: re.Pattern[bytes]) -> set[int]:
        """The block is searched once, since a damaged one's values can all overlap."""
        starts = [match.start() for match in pattern.finditer(self._data)]
        return {
            entry.tag
            for entry in self._entries(directory)
            if bisect_left(starts, entry.value.start) < bisect_left(starts, entry.value.stop)
        }

    def replace_number(self, directory: Directory, tag: int, number: int) -> None:
        """Only a tag that is there is changed."""
        for entry in self._entries(directory):
            if entry.tag == tag:
                layout, kind = ("HIH2x", _SHORT) if number <= 0xFFFF else ("HII", _LONG)
                self._pack(layout, entry.position + 2, kind, 1, number)

    def divide_fraction(self, directory: Directory, tag: int, divisor: float) -> None:
        entry, number = self._find(directory, tag), self.number(directory, tag)
        if entry and number and entry.type == _RATIONAL:
            below = max(2**31 // (int(number) + 1), 1)  # as fine as 32 bits allow
            self._pack("II", entry.value.start, round(number / divisor * below), below)

    def swap(self, directory: Directory, first_tag: int, second_tag: int) -> None:
        first, second = self._find(directory, first_tag), self._find(directory, second_tag)
        if first and second:
            one, other = (slice(e.position + 2, e.position + _ENTRY_SIZE) for e in (first, second))
            self._data[one], self._data[other] = self._data[other], self._data[one]

    def set_resolution(self, across: float, down: float, unit: int) -> None:
        """Tags may have to be added, so the main directory moves to the end. Nothing else moves."""
        start = self._start(Directory.MAIN)
        if start is None:
            return
        entries = {
            entry.tag: bytes(self._data[entry.position : entry.position + _ENTRY_SIZE])
            for entry in self._entries(Directory.MAIN)
        }
        link = self._read("I", self._link(start)) or 0
        self._data += bytes(len(self._data) % 2)
        for tag, number in ((Base.XResolution, across), (Base.YResolution, down)):
            entries[tag] = struct.pack(self._order + "HHII", tag, _RATIONAL, 1, len(self._data))
            self._data += struct.pack(self._order + "II", min(round(number * 100), 2**32 - 1), 100)
        entries[Base.ResolutionUnit] = struct.pack(
            self._order + "HHIH2x", Base.ResolutionUnit, _SHORT, 1, unit
        )
        self._pack("I", 4, len(self._data))
        self._data += struct.pack(self._order + "H", len(entries))
        self._data += b"".join(entry for _, entry in sorted(entries.items()))
        self._data += struct.pack(self._order + "I", link)

    def remove(self, directory: Directory, tags: set[int]) -> None:
        """The entries go, but their values stay in the block until `scrub`."""
        start = self._start(directory)
        if start is None or not tags & self.tags(directory):
            return
        kept = [entry for entry in self._entries(directory) if entry.tag not in tags]
        link = self._link(start)
        table = struct.pack(self._order + "H", len(kept))
        table += b"".join(self._data[e.position : e.position + _ENTRY_SIZE] for e in kept)
        table += self._data[link : link + 4]
        self._data[start : link + 4] = table.ljust(len(self._data[start : link + 4]), b"\0")

    def remove_thumbnail(self) -> None:
        """A JPEG that no entry leads to goes too: editors unlink thumbnails and leave them."""
        pointers = (Base.JpegIFOffset, Base.StripOffsets, Base.TileOffsets)
        starts = [self._whole_number(Directory.THUMBNAIL, tag) for tag in pointers]
        main, linked = self._start(Directory.MAIN), self._start(Directory.THUMBNAIL)
        if main and linked:
            self._pack("I", self._link(main), 0)
        starts += [g.start for g in self._gaps() if JPEG_FRAME.search(self._data, g.start, g.stop)]
        if known := [start for start in (linked, *starts) if start is not None]:
            self.scrub(min(known))  # what lies before that may belong to a maker's note

    def scrub(self, start: int = 0) -> None:
        """Each byte from `start` on that no entry leads to, as after `remove`, becomes zero."""
        for gap in list(self._gaps()):
            first = max(gap.start, start)
            if first < gap.stop:
                is_last = gap.stop == len(self._data)
                self._data[first : gap.stop] = b"" if is_last else bytes(gap.stop - first)

    def _gaps(self) -> Iterator[slice]:
        end = 0
        for span in sorted(self._spans(), key=lambda span: span.start):
            if span.start > end:
                yield slice(end, span.start)
            end = max(end, span.stop)
        if end < len(self._data):
            yield slice(end, len(self._data))

    def _spans(self) -> Iterator[slice]:
        for directory in Directory:
            if (start := self._start(directory)) is not None:
                yield from (slice(0, 8), slice(start, self._link(start) + 4))
                yield from (entry.value for entry in self._entries(directory))

    def _start(self, directory: Directory) -> int | None:
        if directory is Directory.MAIN:
            start = self._read("I", 4) if self._data.startswith((b"II*\0", b"MM\0*")) else None
        elif directory is Directory.THUMBNAIL:
            main = self._start(Directory.MAIN)
            start = None if main is None else self._read("I", self._link(main))
        else:
            parent = Directory.PHOTO if directory is Directory.INTEROP else Directory.MAIN
            start = self._whole_number(parent, directory.value)
        return start if start and 8 <= start <= len(self._data) - 2 else None

    def _link(self, start: int) -> int:
        """The directory at `start` keeps the offset of the next one here."""
        return start + 2 + _ENTRY_SIZE * (self._read("H", start) or 0)

    def _entries(self, directory: Directory) -> Iterator[_Entry]:
        start = self._start(directory)
        if start is None:
            return
        end = min(self._link(start), len(self._data) - _ENTRY_SIZE + 1)
        for position in range(start + 2, end, _ENTRY_SIZE):
            tag, kind, count, offset = struct.unpack_from(
                self._order + "HHII", self._data, position
            )
            if kind not in _FORMATS:
                kind, count = _BYTE, 0
            size = count * struct.calcsize("<" + _FORMATS[kind])
            first = offset if size > _INLINE_SIZE else position + 8
            if first + size > len(self._data):
                first, size = position, 0
            yield _Entry(tag, kind, position, slice(first, first + size))

    def _find(self, directory: Directory, tag: int) -> _Entry | None:
        return next((entry for entry in self._entries(directory) if entry.tag == tag), None)

    def _whole_number(self, directory: Directory, tag: int) -> int | None:
        number = self.number(directory, tag)
        return int(number) if number is not None and 0 <= number < 2**32 else None

    def _read(self, layout: str, position: int) -> int | None:
        try:
            return int(struct.unpack_from(self._order + layout, self._data, position)[0])
        except struct.error:
            return None

    def _pack(self, layout: str, position: int, *values: float) -> None:
        struct.pack_into(self._order + layout, self._data, position, *values)
