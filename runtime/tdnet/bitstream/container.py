"""The container places a file's header, parts, tiles and checksum, as docs/format.md says."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, TypeVar

from tdnet.bitstream.fields import NothingYetError, Packed, PrefixReader, Reader, damaged, varints
from tdnet.bitstream.header import (
    DEEP_VERSION,
    FIXED_FIELDS,
    MAGIC,
    NO_WINDOW,
    VERSION,
    Header,
    header_bytes,
    read_header,
)
from tdnet.errors import TDNetError
from tdnet.limits import Limits
from tdnet_kernels._native import MAX_MEANS_SCALE, TILE
from tdnet_kernels.entropy.streams import MeansStream, TileStream, head_size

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
    OWN_ICC = 9
    DEPTH = 10
    MODE = 12
    MARKS = 14
    RESOLUTION = 21
    TEXT = 23
    COMMENT = 25
    IPTC = 27
    EXTENDED_XMP = 29
    GAIN_MAP = 31
    GAIN_PARAMETERS = 33  # only in the file that a gain map is


METADATA_PARTS = tuple(
    kind for kind in Part if kind % 2 and kind not in (Part.SKETCH, Part.GAIN_MAP)
)
ALPHA_PARTS = (Part.ALPHA, Part.WEBP_ALPHA, Part.LOSSY_ALPHA)
_NOT_DEFLATED = (Part.EXACT, Part.WEBP_ALPHA, Part.SKETCH, Part.LOSSY_ALPHA, Part.GAIN_MAP)
_FROM_VERSION = dict.fromkeys((*_NOT_DEFLATED, Part.MODE), VERSION)
_FROM_VERSION |= dict.fromkeys((Part.OWN_ICC, Part.DEPTH, Part.MARKS), DEEP_VERSION)
_LEADING_PARTS = (Part.ICC, Part.SKETCH, Part.DEPTH, Part.MODE)  # the first pixels need these
_ALPHA_SIZES = (1, 2, 4, 8)  # bytes a pixel; only a deep picture has more than the first
ABSENT = MeansStream()  # a tile of which a cut file holds nothing


class Container(NamedTuple):
    header: Header
    parts: Mapping[Part, Packed]
    tiles: Sequence[bytes]
    missing: int = 0  # bytes, of a file that is cut short

    @property
    def has_alpha(self) -> bool:
        return self.header.exact_alpha or any(kind in self.parts for kind in ALPHA_PARTS)

    @property
    def lacks_alpha(self) -> bool:
        """It does if the file is cut short of the end of its alpha's part."""
        return any(self.parts[kind].is_cut for kind in ALPHA_PARTS if kind in self.parts)


def pack(container: Container) -> bytes:
    body = b"".join(_fields_and_contents(container))
    return body + zlib.crc32(body).to_bytes(_CHECKSUM_SIZE, "little")


def _fields_and_contents(container: Container) -> list[bytes]:
    header, parts, tiles = container.header, sorted(container.parts.items()), container.tiles
    entries = [varints(kind, part.size, len(part.data)) for kind, part in parts]
    has_means = header.block > 1
    heads = [tile[: head_size(tile) * has_means] for tile in tiles]
    tails = [tile[len(head) :] for tile, head in zip(tiles, heads, strict=True)]
    pairs = zip(heads, tails, strict=True)
    sizes = [len(each) for pair in pairs for each in pair] if has_means else map(len, tails)
    leading, between, trailing = (
        [container.parts[kind].data for kind in kinds] for kinds in _by_place(container.parts)
    )
    version = DEEP_VERSION if Part.DEPTH in container.parts else VERSION
    tables = [header_bytes(header, version), *entries, varints(0, *sizes)]
    return [*tables, *leading, *heads, *between, *tails, *trailing]


def _by_place(kinds: Iterable[Kind]) -> tuple[list[Kind], list[Kind], list[Kind]]:
    """A part lies before the tiles' heads, between the heads and the tails, or after them."""
    places: tuple[list[Kind], list[Kind], list[Kind]] = [], [], []
    for kind in sorted(kinds):
        places[0 if kind in _LEADING_PARTS else 1 + kind % 2].append(kind)
    return places


def unpack(data: bytes, limits: Limits, partial: bool = False) -> Container:
    """It checks everything but the contents of tiles and parts.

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
    header = read_header(reader, limits)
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
    """It gives the bytes of a file in a known version, and whether they end with their checksum."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TDNetError(f"expected the bytes of a .tdn file, not {type(data).__name__}; read it.")
    view = memoryview(bytes(data))
    if not view or not MAGIC.startswith(view[: len(MAGIC)].tobytes()):
        raise TDNetError("this is not a .tdn file; make one with `tdnet encode`.")
    version = view[len(MAGIC)] if len(view) > len(MAGIC) else 0
    if version > DEEP_VERSION:
        raise TDNetError(
            f"the file has format version {version} and this TDNet reads up to {DEEP_VERSION}; "
            "upgrade tdnet."
        )
    body, checksum = view[:-_CHECKSUM_SIZE], view[-_CHECKSUM_SIZE:]
    return view, len(view) > FIXED_FIELDS.size and zlib.crc32(body) == int.from_bytes(
        checksum, "little"
    )


def _part_entries(reader: Reader) -> Iterator[tuple[int, int, int]]:
    """It yields each part's kind, unpacked size and stored size."""
    previous = 0
    while kind := reader.varint():
        if kind <= previous:
            raise damaged("its parts are out of order")
        previous = kind
        yield kind, reader.varint(), reader.varint()


def _tile_count(header: Header) -> int:
    grid = header.learned().grid
    return -(-grid.width // TILE) * -(-grid.height // TILE)


def _read_in_turn(reader: Reader, header: Header) -> tuple[dict[int, Packed], list[bytes]]:
    """Version 1 has each part after its sizes, and then whole tiles."""
    parts = {
        kind: Packed(size, reader.take(stored)) for kind, size, stored in _part_entries(reader)
    }
    sizes = [reader.varint() for _ in range(_tile_count(header))]
    return parts, [ABSENT if tile.is_cut else tile.data for tile in map(reader.content, sizes)]


def _read_by_place(reader: Reader, header: Header) -> tuple[dict[int, Packed], list[bytes]]:
    """Later versions have all the sizes, and then the contents in their order of use."""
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
    known = [kind for kind in Part if version >= _FROM_VERSION.get(kind, 1)]
    for kind in stored:
        if kind not in known and kind % 2 == 0:
            raise TDNetError(f"the file needs part {kind}, which this TDNet lacks; upgrade tdnet.")
    parts = {Part(kind): part for kind, part in stored.items() if kind in known}
    limits.check_metadata(sum(parts[kind].size for kind in METADATA_PARTS if kind in parts))
    return parts


def _with_sketch(tiles: Sequence[bytes], sketch: Packed) -> list[bytes]:
    """A sketch holds coarse means that stand in for those of the last tiles."""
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
    sizes = _ALPHA_SIZES if Part.DEPTH in parts else _ALPHA_SIZES[:1]
    if Part.ALPHA in parts and (parts[Part.ALPHA].size - 1) / header.whole.area not in sizes:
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
    if Part.DEPTH in parts and Part.MODE in parts:
        raise damaged("its depth does not match its layers")
