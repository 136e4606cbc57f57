"""A file is made of these numbers and runs of bytes, and a bad one is refused here."""

import zlib
from typing import NamedTuple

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


class Reader:
    def __init__(self, view: memoryview) -> None:
        self._view = view
        self.lacking = 0  # bytes of contents that lay past the end

    @property
    def left(self) -> int:
        return len(self._view)

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise damaged("it is cut short")
        taken, self._view = self._view[:size], self._view[size:]
        return bytes(taken)

    def content(self, size: int) -> Packed:
        return Packed(size, self.take(size))

    def varint(self) -> int:
        value = 0
        for shift in range(0, 42, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise damaged("a number is too long")


class PrefixReader(Reader):
    """It reads a file that may end anywhere in its contents."""

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise NothingYetError
        return super().take(size)

    def content(self, size: int) -> Packed:
        data = self.take(min(size, self.left))
        self.lacking += size - len(data)
        return Packed(size, data, is_cut=len(data) < size)
