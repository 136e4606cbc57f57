"""An AVIF or HEIF file is a set of numbered items, with properties and references to each other."""

import io
from collections.abc import Iterator

from tdnet.images.reading.formats.boxes import boxes, child

Properties = list[tuple[bytes, memoryview]]

VERSION_AND_FLAGS = 4
_HIDDEN, _IN_IDAT = 1, 1  # a flag of an item; a way to store one


class Items:
    def __init__(self, data: memoryview) -> None:
        self._data, self._meta = data, child(data, b"meta")[VERSION_AND_FLAGS:]
        self.primary = int.from_bytes(child(self._meta, b"pitm")[VERSION_AND_FLAGS:])
        self.all_properties = list(boxes(child(child(self._meta, b"iprp"), b"ipco")))

    def numbers(self, *kinds: bytes, with_hidden: bool = True) -> set[int]:
        return {
            number
            for number, kind, entry in self._entries()
            if kind in kinds and (with_hidden or not entry[3] & _HIDDEN)
        }

    def references(self) -> Iterator[tuple[bytes, int, list[int]]]:
        """Each has a kind, and leads from one item to others."""
        table = child(self._meta, b"iref")
        size = 4 if table and table[0] else 2
        for kind, link in boxes(table[VERSION_AND_FLAGS:]):
            ends = [int.from_bytes(link[at : at + size]) for at in range(size + 2, len(link), size)]
            yield kind, int.from_bytes(link[:size]), ends

    def properties(self, number: int) -> Properties:
        table, found = child(child(self._meta, b"iprp"), b"ipma"), []
        if not table:
            return []
        id_size, index_size = (4 if table[0] else 2), (2 if table[3] & 1 else 1)
        rest = table[VERSION_AND_FLAGS + 4 :]
        while len(rest) > id_size:
            start, end = id_size + 1, id_size + 1 + rest[id_size] * index_size
            if int.from_bytes(rest[:id_size]) == number:
                for position in range(start, end, index_size):
                    # The top bit says whether the property is essential, and 0 is none.
                    index = int.from_bytes(rest[position : position + index_size])
                    index %= 1 << (8 * index_size - 1)
                    found += self.all_properties[index - 1 : index] if index else []
            rest = rest[end:]
        return found

    def content(self, number: int) -> bytes:
        """Only the item's first extent is given, which is all of a small one."""
        table = io.BytesIO(child(self._meta, b"iloc"))

        def take(size: int) -> int:
            if len(field := table.read(size)) < size:
                raise LookupError("the item has no place in the file")
            return int.from_bytes(field)

        version, _ = take(1), take(3)
        offset_size, length_size, base_size, index_size = (
            *divmod(take(1), 16),
            *divmod(take(1), 16),
        )
        id_size, index_size = 4 if version > 1 else 2, index_size if version else 0
        take(id_size)
        while True:
            found, way, _, base = take(id_size), take(2 * bool(version)), take(2), take(base_size)
            extents = table.read(take(2) * (index_size + offset_size + length_size))[index_size:]
            if found == number:
                start = base + int.from_bytes(extents[:offset_size])
                store = child(self._meta, b"idat") if way == _IN_IDAT else self._data
                return bytes(store[start:][: int.from_bytes(extents[offset_size:][:length_size])])

    def showing(self, number: int) -> bytes:
        """This copy of the file has another item as its main picture, for any library to decode."""
        copy = Items(memoryview(bytearray(self._data)))
        primary = child(copy._meta, b"pitm")[VERSION_AND_FLAGS:]
        primary[:] = number.to_bytes(len(primary))
        for found, _, entry in copy._entries():
            if found == number:
                entry[3] &= ~_HIDDEN
        return bytes(copy._data)

    def _entries(self) -> Iterator[tuple[int, bytes, memoryview]]:
        table = child(self._meta, b"iinf")
        for _, entry in boxes(table[8 if table and table[0] else 6 :]):
            end = 8 if entry[0] > 2 else 6
            yield (
                int.from_bytes(entry[VERSION_AND_FLAGS:end]),
                bytes(entry[end + 2 : end + 6]),
                entry,
            )


def of_kind(properties: Properties, kind: bytes) -> list[memoryview]:
    return [content for name, content in properties if name == kind]
