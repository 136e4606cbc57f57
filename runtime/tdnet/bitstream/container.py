"""The .tdn container: header, optional parts, tiles and checksum. docs/format.md specifies it."""

import struct
import zlib
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from tdnet.bitstream.tiling import latent_grid
from tdnet.errors import TDNetError
from tdnet.limits import Limits
from tdnet_kernels._native import MAX_CHUNKS, TILE
from tdnet_kernels.tiles import MEAN_BLOCK, REFERENCE_CHANNELS

MAGIC = b"\x89TDN"
VERSION = 1
STEP_CODES_PER_OCTAVE = 1024
STEP_CODE_RANGE = (-10 * STEP_CODES_PER_OCTAVE, 4 * STEP_CODES_PER_OCTAVE)
_GREY, _TRUNCATED, _BLOCKED = 1, 2, 4
_FIXED = struct.Struct("<4sB4sBh")  # magic, version, model id, flags, step code
_CHECKSUM_SIZE = 4


class Part(IntEnum):
    """A reader skips an unknown odd kind, and refuses an unknown even one."""

    ICC = 1
    ALPHA = 2
    EXIF = 3
    XMP = 5
    RESOLUTION = 21
    TEXT = 23
    COMMENT = 25
    IPTC = 27
    EXTENDED_XMP = 29


METADATA_PARTS = tuple(kind for kind in Part if kind != Part.ALPHA)


class GroupHeader(NamedTuple):
    number: int
    ranks: tuple[int, int, int]
    chunks: int


class Header(NamedTuple):
    model_id: str
    width: int
    height: int
    grey: bool
    block: int  # the latent is padded to multiples of this many positions
    step_code: int
    group: GroupHeader | None


class Packed(NamedTuple):
    """A part as it is stored: raw deflate, and the size that it must unpack to."""

    size: int
    data: bytes

    @classmethod
    def of(cls, content: bytes) -> "Packed":
        return cls(len(content), zlib.compress(content, wbits=-15))

    def unpack(self) -> bytes:
        inflater = zlib.decompressobj(wbits=-15)
        try:
            content = inflater.decompress(self.data, self.size + 1)
        except zlib.error as error:
            raise damaged("a part does not unpack") from error
        if len(content) != self.size or not inflater.eof or inflater.unused_data:
            raise damaged("a part does not have its stated size")
        return content


class Container(NamedTuple):
    header: Header
    parts: Mapping[Part, Packed]
    tiles: Sequence[bytes]


def step_of(code: int) -> float:
    return float(2 ** (code / STEP_CODES_PER_OCTAVE))


def damaged(fault: str) -> TDNetError:
    return TDNetError(f"the .tdn file is damaged ({fault}); restore it from another copy.")


def pack(container: Container) -> bytes:
    header, group = container.header, container.header.group
    is_set = {_GREY: header.grey, _TRUNCATED: group is not None, _BLOCKED: header.block > 1}
    flags = sum(flag for flag in is_set if is_set[flag])
    fields = [
        _FIXED.pack(MAGIC, VERSION, bytes.fromhex(header.model_id), flags, header.step_code),
        _varints(header.width, header.height),
        _varints(group.number, *group.ranks, group.chunks) if group else b"",
    ]
    for kind, part in sorted(container.parts.items()):
        fields += [_varints(kind, part.size, len(part.data)), part.data]
    body = b"".join([*fields, _varints(0, *map(len, container.tiles)), *container.tiles])
    return body + zlib.crc32(body).to_bytes(_CHECKSUM_SIZE, "little")


def unpack(data: bytes, limits: Limits) -> Container:
    """Check everything but the contents of tiles and parts."""
    reader = _Reader(_checked_body(data))
    header = _read_header(reader, limits)
    parts = _read_parts(reader, header, limits)
    grid = latent_grid(header.width, header.height, header.block)
    count = -(-grid.width // TILE) * -(-grid.height // TILE)
    tiles = [reader.take(size) for size in [reader.varint() for _ in range(count)]]
    if reader.left:
        raise damaged("bytes follow the last tile")
    return Container(header, parts, tiles)


def _checked_body(data: bytes) -> memoryview:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TDNetError(f"expected the bytes of a .tdn file, not {type(data).__name__}; read it.")
    view = memoryview(bytes(data))
    if view[: len(MAGIC)] != MAGIC:
        raise TDNetError("this is not a .tdn file; make one with `tdnet encode`.")
    version = view[len(MAGIC)] if len(view) > len(MAGIC) else 0
    if version > VERSION:
        raise TDNetError(
            f"the file has format version {version} and this TDNet reads up to {VERSION}; "
            "upgrade tdnet."
        )
    body, checksum = view[:-_CHECKSUM_SIZE], view[-_CHECKSUM_SIZE:]
    if version == 0 or zlib.crc32(body) != int.from_bytes(checksum, "little"):
        raise damaged("it is cut short or fails its checksum")
    return body


def _read_header(reader: "_Reader", limits: Limits) -> Header:
    _, _, model_id, flags, step_code = _FIXED.unpack(reader.take(_FIXED.size))
    if flags & ~(_GREY | _TRUNCATED | _BLOCKED):
        raise TDNetError("the file has flags that this TDNet does not know; upgrade tdnet.")
    if not STEP_CODE_RANGE[0] <= step_code <= STEP_CODE_RANGE[1]:
        raise damaged("its step is out of range")
    width, height = reader.varint(), reader.varint()
    limits.check_size(width, height)
    group = None
    if flags & _TRUNCATED:
        number, rows, columns, depth, chunks = (reader.varint() for _ in range(5))
        group = GroupHeader(number, (rows, columns, depth), chunks)
        if not ranks_fit(group.ranks, chunks):
            raise damaged("its ranks are out of range")
    block = MEAN_BLOCK if flags & _BLOCKED else 1
    return Header(model_id.hex(), width, height, bool(flags & _GREY), block, step_code, group)


def ranks_fit(ranks: Sequence[int], chunks: int) -> bool:
    most = (TILE, TILE, REFERENCE_CHANNELS, MAX_CHUNKS)
    return all(1 <= value <= top for value, top in zip((*ranks, chunks), most, strict=True))


def _read_parts(reader: "_Reader", header: Header, limits: Limits) -> dict[Part, Packed]:
    parts: dict[Part, Packed] = {}
    previous = 0
    while kind := reader.varint():
        if kind <= previous:
            raise damaged("its parts are out of order")
        previous = kind
        part = Packed(reader.varint(), reader.take(reader.varint()))
        if kind in tuple(Part):
            parts[Part(kind)] = part
        elif kind % 2 == 0:
            raise TDNetError(f"the file needs part {kind}, which this TDNet lacks; upgrade tdnet.")
    limits.check_metadata(sum(parts[kind].size for kind in METADATA_PARTS if kind in parts))
    if Part.ALPHA in parts and parts[Part.ALPHA].size != header.width * header.height + 1:
        raise damaged("its alpha has the wrong size")
    return parts


def _varints(*values: int) -> bytes:
    out = bytearray()
    for value in values:
        while value > 0x7F:
            out.append(value & 0x7F | 0x80)
            value >>= 7
        out.append(value)
    return bytes(out)


class _Reader:
    def __init__(self, view: memoryview) -> None:
        self._view = view

    @property
    def left(self) -> int:
        return len(self._view)

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise damaged("it is cut short")
        taken, self._view = self._view[:size], self._view[size:]
        return bytes(taken)

    def varint(self) -> int:
        value = 0
        for shift in range(0, 42, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise damaged("a number is too long")


def image_mode(container: Container) -> str:
    colours = "L" if container.header.grey else "RGB"
    return f"{colours}A" if Part.ALPHA in container.parts else colours
