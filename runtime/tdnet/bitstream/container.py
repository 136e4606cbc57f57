"""The .tdn container: header, optional parts, tiles and checksum. docs/format.md specifies it."""

import struct
import zlib
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from tdnet.bitstream.tiling import STRIDE, Box, latent_grid
from tdnet.errors import TDNetError
from tdnet.limits import Limits
from tdnet_kernels._native import MAX_CHUNKS, TILE
from tdnet_kernels.tiles import MEAN_BLOCK, REFERENCE_CHANNELS

MAGIC = b"\x89TDN"
VERSION = 2
STEP_CODES_PER_OCTAVE = 1024
STEP_CODE_RANGE = (-10 * STEP_CODES_PER_OCTAVE, 4 * STEP_CODES_PER_OCTAVE)
_GREY, _TRUNCATED, _BLOCKED, _WINDOW, _EXACT_ALPHA, _LOSSLESS = 1, 2, 4, 8, 16, 32
_FIRST_FLAGS = _GREY | _TRUNCATED | _BLOCKED  # those of version 1
_KNOWN_FLAGS = {1: _FIRST_FLAGS, 2: _FIRST_FLAGS | _WINDOW | _EXACT_ALPHA | _LOSSLESS}
_FIXED = struct.Struct("<4sB4sBh")  # magic, version, model id, flags, step code
_CHECKSUM_SIZE = 4


class Part(IntEnum):
    """A reader skips an unknown odd kind, and refuses an unknown even one."""

    ICC = 1
    ALPHA = 2
    EXIF = 3
    EXACT = 4
    XMP = 5
    WEBP_ALPHA = 6
    LOSSY_ALPHA = 8
    MODE = 12
    RESOLUTION = 21
    TEXT = 23
    COMMENT = 25
    IPTC = 27
    EXTENDED_XMP = 29


METADATA_PARTS = tuple(kind for kind in Part if kind % 2)
ALPHA_PARTS = (Part.ALPHA, Part.WEBP_ALPHA, Part.LOSSY_ALPHA)
_NOT_DEFLATED = (Part.EXACT, Part.WEBP_ALPHA, Part.LOSSY_ALPHA)
_SECOND_PARTS = (*_NOT_DEFLATED, Part.MODE)  # those of version 2
NO_WINDOW = Box(0, 0, 0, 0)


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
    # The rest is for files with an exact layer.
    window: Box | None = None  # the pixels that the learned layer spans
    exact_alpha: bool = False  # the exact layer's alpha is the picture's, and not a mask
    lossless: bool = False

    def learned(self) -> "Header":
        """Of the learned layer, which is coded as a picture of its window's size."""
        if self.window is None:
            return self
        return self._replace(width=self.window.width, height=self.window.height, window=None)


class Packed(NamedTuple):
    """A part as it is stored, mostly as raw deflate, and the size that it must unpack to."""

    size: int
    data: bytes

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


class Container(NamedTuple):
    header: Header
    parts: Mapping[Part, Packed]
    tiles: Sequence[bytes]

    @property
    def has_alpha(self) -> bool:
        return self.header.exact_alpha or any(kind in self.parts for kind in ALPHA_PARTS)

    def learned(self) -> "Container":
        return Container(self.header.learned(), {}, self.tiles)


def step_of(code: int) -> float:
    return float(2 ** (code / STEP_CODES_PER_OCTAVE))


def damaged(fault: str) -> TDNetError:
    return TDNetError(f"the .tdn file is damaged ({fault}); restore it from another copy.")


def pack(container: Container) -> bytes:
    """In the lowest version that can hold it, so that the most readers can open it."""
    header, group, window = container.header, container.header.group, container.header.window
    is_set = {
        _GREY: header.grey,
        _TRUNCATED: group is not None,
        _BLOCKED: header.block > 1,
        _WINDOW: window is not None,
        _EXACT_ALPHA: header.exact_alpha,
        _LOSSLESS: header.lossless,
    }
    flags = sum(flag for flag in is_set if is_set[flag])
    version = 2 if any(kind in container.parts for kind in _SECOND_PARTS) else 1
    fields = [
        _FIXED.pack(MAGIC, version, bytes.fromhex(header.model_id), flags, header.step_code),
        varints(header.width, header.height),
        varints(group.number, *group.ranks, group.chunks) if group else b"",
        varints(window.left, window.top, window.width, window.height) if window else b"",
    ]
    for kind, part in sorted(container.parts.items()):
        fields += [varints(kind, part.size, len(part.data)), part.data]
    body = b"".join([*fields, varints(0, *map(len, container.tiles)), *container.tiles])
    return body + zlib.crc32(body).to_bytes(_CHECKSUM_SIZE, "little")


def unpack(data: bytes, limits: Limits) -> Container:
    """Check everything but the contents of tiles and parts."""
    reader = Reader(_checked_body(data))
    header = _read_header(reader, limits)
    parts = _read_parts(reader, version_of(data), limits)
    _check_layers(header, parts)
    grid = latent_grid(header.learned().width, header.learned().height, header.block)
    count = -(-grid.width // TILE) * -(-grid.height // TILE)
    tiles = [reader.take(size) for size in [reader.varint() for _ in range(count)]]
    if reader.left:
        raise damaged("bytes follow the last tile")
    return Container(header, parts, tiles)


def version_of(data: bytes) -> int:
    return data[len(MAGIC)] if len(data) > len(MAGIC) else 0


def _checked_body(data: bytes) -> memoryview:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TDNetError(f"expected the bytes of a .tdn file, not {type(data).__name__}; read it.")
    view = memoryview(bytes(data))
    if view[: len(MAGIC)] != MAGIC:
        raise TDNetError("this is not a .tdn file; make one with `tdnet encode`.")
    version = version_of(data)
    if version > VERSION:
        raise TDNetError(
            f"the file has format version {version} and this TDNet reads up to {VERSION}; "
            "upgrade tdnet."
        )
    body, checksum = view[:-_CHECKSUM_SIZE], view[-_CHECKSUM_SIZE:]
    if version == 0 or zlib.crc32(body) != int.from_bytes(checksum, "little"):
        raise damaged("it is cut short or fails its checksum")
    return body


def _read_header(reader: "Reader", limits: Limits) -> Header:
    _, version, model_id, flags, step_code = _FIXED.unpack(reader.take(_FIXED.size))
    if flags & ~_KNOWN_FLAGS[version]:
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
    return Header(
        model_id.hex(),
        width,
        height,
        grey=bool(flags & _GREY),
        block=MEAN_BLOCK if flags & _BLOCKED else 1,
        step_code=step_code,
        group=group,
        window=_read_window(reader, Box(0, 0, width, height)) if flags & _WINDOW else None,
        exact_alpha=bool(flags & _EXACT_ALPHA),
        lossless=bool(flags & _LOSSLESS),
    )


def _read_window(reader: "Reader", whole: Box) -> Box:
    left, top, width, height = (reader.varint() for _ in range(4))
    window = Box(left, top, left + width, top + height)
    is_on_the_grid = window == window.grown(0, STRIDE).overlap(whole)
    if window != NO_WINDOW and not (width and height and is_on_the_grid):
        raise damaged("its learned layer is out of place")
    return window


def ranks_fit(ranks: Sequence[int], chunks: int) -> bool:
    most = (TILE, TILE, REFERENCE_CHANNELS, MAX_CHUNKS)
    return all(1 <= value <= top for value, top in zip((*ranks, chunks), most, strict=True))


def _read_parts(reader: "Reader", version: int, limits: Limits) -> dict[Part, Packed]:
    known = [kind for kind in Part if version > 1 or kind not in _SECOND_PARTS]
    parts: dict[Part, Packed] = {}
    previous = 0
    while kind := reader.varint():
        if kind <= previous:
            raise damaged("its parts are out of order")
        previous = kind
        part = Packed(reader.varint(), reader.take(reader.varint()))
        if kind in known:
            parts[Part(kind)] = part
        elif kind % 2 == 0:
            raise TDNetError(f"the file needs part {kind}, which this TDNet lacks; upgrade tdnet.")
    limits.check_metadata(sum(parts[kind].size for kind in METADATA_PARTS if kind in parts))
    return parts


def _check_layers(header: Header, parts: Mapping[Part, Packed]) -> None:
    if Part.ALPHA in parts and parts[Part.ALPHA].size != header.width * header.height + 1:
        raise damaged("its alpha has the wrong size")
    if any(parts[kind].size != len(parts[kind].data) for kind in _NOT_DEFLATED if kind in parts):
        raise damaged("a part does not have its stated size")
    alphas = [kind for kind in ALPHA_PARTS if kind in parts]
    if len(alphas) > (0 if header.exact_alpha else 1):
        raise damaged("it has more than one alpha")
    has_learned_layer = header.window != NO_WINDOW
    if (header.window is not None) != (Part.EXACT in parts) or (
        has_learned_layer and (header.exact_alpha or header.lossless)
    ):
        raise damaged("its flags do not match its layers")
    if Part.MODE in parts and (has_learned_layer or alphas):
        raise damaged("its mode does not match its layers")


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
