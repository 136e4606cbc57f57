"""The .tdn container: header, optional parts, tiles and checksum. docs/format.md specifies it."""

import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, TypeVar

from tdnet.bitstream.tiling import STRIDE, Box, latent_grid
from tdnet.errors import TDNetError
from tdnet.limits import Limits
from tdnet_kernels._native import MAX_CHUNKS, MAX_MEANS_SCALE, TILE
from tdnet_kernels.entropy.streams import MeansStream, TileStream, head_size
from tdnet_kernels.tiles import MEAN_BLOCK, REFERENCE_CHANNELS

MAGIC = b"\x89TDN"
VERSION = 2
STEP_CODES_PER_OCTAVE = 1024
STEP_CODE_RANGE = (-10 * STEP_CODES_PER_OCTAVE, 4 * STEP_CODES_PER_OCTAVE)
COLOUR_FACTOR_SIZE = 12
_GREY, _TRUNCATED, _BLOCKED, _WINDOW, _EXACT_ALPHA, _LOSSLESS = 1, 2, 4, 8, 16, 32
_COLOURS = 64
_FIRST_FLAGS = _GREY | _TRUNCATED | _BLOCKED  # those of version 1
_KNOWN_FLAGS = {1: _FIRST_FLAGS, 2: _FIRST_FLAGS | _WINDOW | _EXACT_ALPHA | _LOSSLESS | _COLOURS}
_FIXED = struct.Struct("<4sB4sBh")  # magic, version, model id, flags, step code
_CHECKSUM_SIZE = 4

Kind = TypeVar("Kind", bound=int)


class Part(IntEnum):
    """A reader skips an unknown odd kind, and refuses an unknown even one."""

    ICC = 1
    ALPHA = 2
    EXIF = 3
    EXACT = 4
    XMP = 5
    WEBP_ALPHA = 6
    SKETCH = 7
    LOSSY_ALPHA = 8
    MODE = 12
    RESOLUTION = 21
    TEXT = 23
    COMMENT = 25
    IPTC = 27
    EXTENDED_XMP = 29


METADATA_PARTS = tuple(kind for kind in Part if kind % 2 and kind != Part.SKETCH)
ALPHA_PARTS = (Part.ALPHA, Part.WEBP_ALPHA, Part.LOSSY_ALPHA)
_NOT_DEFLATED = (Part.EXACT, Part.WEBP_ALPHA, Part.SKETCH, Part.LOSSY_ALPHA)
_SECOND_PARTS = (*_NOT_DEFLATED, Part.MODE)  # those of version 2
_LEADING_PARTS = (Part.ICC, Part.SKETCH, Part.MODE)  # the first pixels cannot do without these
ABSENT = MeansStream()  # a tile of which a cut file holds nothing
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

    version: int = 1
    colours: bytes | None = None  # the colour factor, as `tdnet_kernels.tucker.colours` has it

    def learned(self) -> "Header":
        """Of the learned layer, which is coded as a picture of its window's size."""
        if self.window is None:
            return self
        return self._replace(width=self.window.width, height=self.window.height, window=None)


class Packed(NamedTuple):
    """A part as it is stored, mostly as raw deflate, and the size that it must unpack to."""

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


class Container(NamedTuple):
    header: Header
    parts: Mapping[Part, Packed]
    tiles: Sequence[bytes]
    missing: int = 0  # bytes, of a file that is cut short

    @property
    def version(self) -> int:
        """The header's, or a later one if the file needs that."""
        return (
            2 if self.header.colours or self.parts.keys() & _SECOND_PARTS else self.header.version
        )

    @property
    def has_alpha(self) -> bool:
        return self.header.exact_alpha or any(kind in self.parts for kind in ALPHA_PARTS)

    @property
    def lacks_alpha(self) -> bool:
        """Whether the file is cut short of the end of its alpha's part."""
        return any(self.parts[kind].is_cut for kind in ALPHA_PARTS if kind in self.parts)

    def learned(self) -> "Container":
        return Container(self.header.learned(), {}, self.tiles)


def step_of(code: int) -> float:
    return float(2 ** (code / STEP_CODES_PER_OCTAVE))


def damaged(fault: str) -> TDNetError:
    return TDNetError(f"the .tdn file is damaged ({fault}); restore it from another copy.")


class NothingYetError(TDNetError):
    def __str__(self) -> str:
        return "the .tdn file is cut short before its first pixels; get more of it."


def pack(container: Container) -> bytes:
    body = b"".join(_fields_and_contents(container))
    return body + zlib.crc32(body).to_bytes(_CHECKSUM_SIZE, "little")


def _fields_and_contents(container: Container) -> list[bytes]:
    header, parts, tiles = container.header, sorted(container.parts.items()), container.tiles
    entries = [varints(kind, part.size, len(part.data)) for kind, part in parts]
    if container.version == 1:
        inline = [entry + part.data for entry, (_, part) in zip(entries, parts, strict=True)]
        return [_header_bytes(header), *inline, varints(0, *map(len, tiles)), *tiles]
    has_means = header.block > 1
    heads = [tile[: head_size(tile) * has_means] for tile in tiles]
    tails = [tile[len(head) :] for tile, head in zip(tiles, heads, strict=True)]
    pairs = zip(heads, tails, strict=True)
    sizes = [len(each) for pair in pairs for each in pair] if has_means else map(len, tails)
    leading, between, trailing = (
        [container.parts[kind].data for kind in kinds] for kinds in _by_place(container.parts)
    )
    tables = [_header_bytes(header._replace(version=2)), *entries, varints(0, *sizes)]
    return [*tables, *leading, *heads, *between, *tails, *trailing]


def _by_place(kinds: Iterable[Kind]) -> tuple[list[Kind], list[Kind], list[Kind]]:
    """The parts before the tiles' heads, those between the heads and the tails, and the rest."""
    places: tuple[list[Kind], list[Kind], list[Kind]] = [], [], []
    for kind in sorted(kinds):
        places[0 if kind in _LEADING_PARTS else 1 + kind % 2].append(kind)
    return places


def _header_bytes(header: Header) -> bytes:
    group, window = header.group, header.window
    is_set = {
        _GREY: header.grey,
        _TRUNCATED: group is not None,
        _BLOCKED: header.block > 1,
        _WINDOW: window is not None,
        _EXACT_ALPHA: header.exact_alpha,
        _LOSSLESS: header.lossless,
        _COLOURS: header.colours is not None,
    }
    flags = sum(flag for flag in is_set if is_set[flag])
    fields = [
        _FIXED.pack(MAGIC, header.version, bytes.fromhex(header.model_id), flags, header.step_code),
        varints(header.width, header.height),
        varints(group.number, *group.ranks, group.chunks) if group else b"",
        varints(window.left, window.top, window.width, window.height) if window else b"",
        header.colours or b"",
    ]
    return b"".join(fields)


def unpack(data: bytes, limits: Limits, partial: bool = False) -> Container:
    """Check everything but the contents of tiles and parts.

    With `partial` the file may be cut short. Its tiles may then be `MeansStream`s, and its parts
    may be cut; metadata that is cut is left out.
    """
    view, is_sound = _opened(data)
    if not is_sound and not partial:
        raise TDNetError(
            "the .tdn file is damaged (it is cut short or fails its checksum); restore it from "
            "another copy, or decode what a cut file holds with --partial."
        )
    reader = Reader(view[:-_CHECKSUM_SIZE]) if is_sound else PrefixReader(view)
    header = _read_header(reader, limits)
    stored, tiles = (_read_in_turn if header.version == 1 else _read_by_place)(reader, header)
    missing = 0 if is_sound else reader.lacking + _CHECKSUM_SIZE - reader.left
    if not is_sound and missing <= 0:
        raise damaged("it fails its checksum")
    if is_sound and reader.left:
        raise damaged("bytes follow the last tile")
    parts = _known_parts(stored, header.version, limits)
    _check_layers(header, parts)
    if missing and any(parts[kind].is_cut for kind in _LEADING_PARTS if kind in parts):
        raise NothingYetError
    if missing and Part.SKETCH in parts:
        tiles = _with_sketch(tiles, parts[Part.SKETCH])
    parts = {kind: part for kind, part in parts.items() if not (part.is_cut and kind % 2)}
    return Container(header, parts, tiles, missing)


def _opened(data: bytes) -> tuple[memoryview, bool]:
    """The bytes of a file in a known version, and whether they end with their checksum."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TDNetError(f"expected the bytes of a .tdn file, not {type(data).__name__}; read it.")
    view = memoryview(bytes(data))
    if not view or not MAGIC.startswith(view[: len(MAGIC)].tobytes()):
        raise TDNetError("this is not a .tdn file; make one with `tdnet encode`.")
    version = view[len(MAGIC)] if len(view) > len(MAGIC) else 0
    if version > VERSION:
        raise TDNetError(
            f"the file has format version {version} and this TDNet reads up to {VERSION}; "
            "upgrade tdnet."
        )
    body, checksum = view[:-_CHECKSUM_SIZE], view[-_CHECKSUM_SIZE:]
    return view, len(view) > _FIXED.size and zlib.crc32(body) == int.from_bytes(checksum, "little")


def _read_header(reader: "Reader", limits: Limits) -> Header:
    _, version, model_id, flags, step_code = _FIXED.unpack(reader.take(_FIXED.size))
    if version == 0:
        raise damaged("it has no version")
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
        version=version,
        colours=reader.take(COLOUR_FACTOR_SIZE) if flags & _COLOURS else None,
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


def _part_entries(reader: "Reader") -> Iterator[tuple[int, int, int]]:
    """Each part's kind, unpacked size and stored size."""
    previous = 0
    while kind := reader.varint():
        if kind <= previous:
            raise damaged("its parts are out of order")
        previous = kind
        yield kind, reader.varint(), reader.varint()


def _tile_count(header: Header) -> int:
    grid = latent_grid(header.learned().width, header.learned().height, header.block)
    return -(-grid.width // TILE) * -(-grid.height // TILE)


def _read_in_turn(reader: "Reader", header: Header) -> tuple[dict[int, Packed], list[bytes]]:
    """Version 1: each part after its sizes, and then whole tiles."""
    parts = {
        kind: Packed(size, reader.take(stored)) for kind, size, stored in _part_entries(reader)
    }
    sizes = [reader.varint() for _ in range(_tile_count(header))]
    return parts, [ABSENT if tile.is_cut else tile.data for tile in map(reader.content, sizes)]


def _read_by_place(reader: "Reader", header: Header) -> tuple[dict[int, Packed], list[bytes]]:
    """Version 2: all the sizes, and then the contents in the order in which they are of use."""
    entries = {kind: (size, stored) for kind, size, stored in _part_entries(reader)}
    has_means = header.block > 1
    sizes = [
        (reader.varint() if has_means else 0, reader.varint()) for _ in range(_tile_count(header))
    ]

    def read_parts(kinds: list[int]) -> dict[int, Packed]:
        return {
            kind: reader.content(entries[kind][1])._replace(size=entries[kind][0]) for kind in kinds
        }

    def joined(head: Packed, tail: Packed) -> bytes:
        if head.is_cut or (tail.is_cut and not has_means):
            return ABSENT
        if tail.is_cut:
            return MeansStream(head.data)
        return TileStream(head.data + tail.data, head.size)

    leading, between, trailing = _by_place(entries)
    parts = read_parts(leading)
    heads = [reader.content(size) for size, _ in sizes]
    parts |= read_parts(between)
    tails = [reader.content(size) for _, size in sizes]
    return parts | read_parts(trailing), list(map(joined, heads, tails))


def _known_parts(stored: Mapping[int, Packed], version: int, limits: Limits) -> dict[Part, Packed]:
    known = [kind for kind in Part if version > 1 or kind not in _SECOND_PARTS]
    for kind in stored:
        if kind not in known and kind % 2 == 0:
            raise TDNetError(f"the file needs part {kind}, which this TDNet lacks; upgrade tdnet.")
    parts = {Part(kind): part for kind, part in stored.items() if kind in known}
    limits.check_metadata(sum(parts[kind].size for kind in METADATA_PARTS if kind in parts))
    return parts


def pack_sketch(scale: int, streams: Sequence[bytes]) -> Packed:
    """Means that stand in, times `scale`, for those of the last tiles."""
    return Packed.as_it_is(b"".join([varints(scale, len(streams), *map(len, streams)), *streams]))


def _with_sketch(tiles: Sequence[bytes], sketch: Packed) -> list[bytes]:
    reader = Reader(memoryview(sketch.data))
    scale, count = reader.varint(), reader.varint()
    if not 2 <= scale <= MAX_MEANS_SCALE or count > len(tiles):
        raise damaged("its sketch is out of range")
    sizes = [reader.varint() for _ in range(count)]
    stand_ins = [ABSENT] * (len(tiles) - count)
    stand_ins += [MeansStream(reader.take(size), scale) for size in sizes]
    if reader.left:
        raise damaged("bytes follow its sketch")
    return [other if tile is ABSENT else tile for tile, other in zip(tiles, stand_ins, strict=True)]


def _check_layers(header: Header, parts: Mapping[Part, Packed]) -> None:
    if Part.ALPHA in parts and parts[Part.ALPHA].size != header.width * header.height + 1:
        raise damaged("its alpha has the wrong size")
    plain = [parts[kind] for kind in _NOT_DEFLATED if kind in parts]
    if any(part.size != len(part.data) and not part.is_cut for part in plain):
        raise damaged("a part does not have its stated size")
    alphas = [kind for kind in ALPHA_PARTS if kind in parts]
    if len(alphas) > (0 if header.exact_alpha else 1):
        raise damaged("it has more than one alpha")
    has_learned_layer = header.window != NO_WINDOW
    if (header.window is not None) != (Part.EXACT in parts) or (
        has_learned_layer and (header.exact_alpha or header.lossless)
    ):
        raise damaged("its flags do not match its layers")
    if header.colours and (header.grey or not has_learned_layer):
        raise damaged("its colour factor has no colours to turn")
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
    """For a file that may end anywhere in its contents."""

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise NothingYetError
        return super().take(size)

    def content(self, size: int) -> Packed:
        data = self.take(min(size, self.left))
        self.lacking += size - len(data)
        return Packed(size, data, is_cut=len(data) < size)
