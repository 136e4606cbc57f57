"""A file is made of these numbers and runs of bytes, and a bad one is refused here."""

import os
import zlib
from typing import IO, NamedTuple

from tdnet.errors import TDNetError


class Packed(NamedTuple):
    """A part is mostly stored as raw deflate, and must unpack to its stated size."""

    size: int
    data: bytes
    is_cut: bool = False  # the file ends before the part does

    @classmethod
    def of(cls, content: bytes) -> "Packed":
        return cls(len(content), zlib.compress(content, wbits=-15))

    @classmethod
    def as_it_is(cls, content: bytes) -> "Packed":
        return cls(len(content), content)

    def unpack(self) -> bytes:
        inflater = zlib.decompressobj(wbits=-15)
        try:
            content = inflater.decompress(self.data, self.size + 1)
        except zlib.error as error:
            raise damaged("a part does not unpack") from error
        if len(content) != self.size or not inflater.eof or inflater.unused_data:
            raise damaged("a part does not have its stated size")
        return content


def damaged(fault: str) -> TDNetError:
    return TDNetError(f"the .tdn file is damaged ({fault}); restore it from another copy.")


class NothingYetError(TDNetError):
    def __str__(self) -> str:
        return "the .tdn file is cut short before its first pixels; get more of it."


def varints(*values: int) -> bytes:
    out = bytearray()
    for value in values:
        while value > 0x7F:
            out.append(value & 0x7F | 0x80)
            value >>= 7
        out.append(value)
    return bytes(out)


class FileView:
    """An open file is cut like bytes, and only what is asked for is read."""

    def __init__(self, file: IO[bytes]) -> None:
        file.seek(0, os.SEEK_END)
        self._file, self._size = file, file.tell()

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(self._size)
        self._file.seek(start)
        return self._file.read(stop - start)


class Reader:
    def __init__(self, data: bytes | FileView, end: int | None = None) -> None:
        self._data, self._end = data, len(data) if end is None else end
        self.place = 0

    @property
    def left(self) -> int:
        return self._end - self.place

    def skip(self, size: int) -> slice:
        """It gives where the next bytes lie, which may be past the end."""
        self.place += size
        return slice(self.place - size, self.place)

    def take(self, size: int) -> bytes:
        start, self.place = self.place, self.place + size
        if self.place > self._end:
            raise self._ended()
        return self._data[start : self.place]

    def content(self, size: int) -> Packed:
        return Packed(size, self.take(size))

    def varint(self) -> int:
        value = 0
        for shift in (0, 7, 14, 21, 28, 35):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise damaged("a number is too long")

    def _ended(self) -> TDNetError:
        return damaged("it is cut short")


class PrefixReader(Reader):
    """It reads a file that may end anywhere in its contents."""

    def content(self, size: int) -> Packed:
        data = self.take(min(size, self.left))
        return Packed(size, data, is_cut=len(data) < size)

    def _ended(self) -> TDNetError:
        return NothingYetError()
