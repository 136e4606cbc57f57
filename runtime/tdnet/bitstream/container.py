"""The container places a file's header, parts, tiles and checksum, as docs/format.md says."""

import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import IO, NamedTuple, TypeVar

from tdnet.bitstream.fields import (
    FileView,
    NothingYetError,
    Packed,
    PrefixReader,
    Reader,
    damaged,
    varints,
)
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
from tdnet.bitstream.tiling import STRIDE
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
_FROM_VERSION: dict[int, int] = dict.fromkeys(Part, 1)
_FROM_VERSION |= dict.fromkeys((*_NOT_DEFLATED, Part.MODE), VERSION)
_FROM_VERSION |= dict.fromkeys((Part.OWN_ICC, Part.DEPTH, Part.MARKS), DEEP_VERSION)
_LEADING_PARTS = (Part.ICC, Part.SKETCH, Part.DEPTH, Part.MODE)  # the first pixels need these
_DESCRIBING_PARTS = (*METADATA_PARTS, Part.MODE, Part.DEPTH)
_ALPHA_SIZES = (1, 2, 4, 8)  # bytes a pixel; only a deep picture has more than the first
ABSENT = MeansStream()  # a tile of which a cut file holds nothing


class Container(NamedTuple):
    header: Header
    parts: Mapping[Part, Packed]
    tiles: Sequence[bytes]
    missing: int = 0  # bytes, of a file that is cut short

    @property
    def has_alpha(self) -> bool:
        return self.header.exact_alpha or not self.parts.keys().isdisjoint(ALPHA_PARTS)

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


class _Layout(NamedTuple):
    """It says where each content lies in the whole file."""

    parts: dict[int, tuple[int, slice]]  # each with its unpacked size
    heads: list[slice]
    tails: list[slice]


def unpack(data: bytes, limits: Limits, partial: bool = False) -> Container:
    """It checks everything but the contents of tiles and parts.

    With `partial` the file may be cut short. Its tiles may then be `MeansStream`s, and its parts
    may be cut; metadata that is cut is left out.
    """
    _check_start(data)
    body, checksum = memoryview(data)[:-_CHECKSUM_SIZE], data[-_CHECKSUM_SIZE:]
    is_sound = zlib.crc32(body) == int.from_bytes(checksum, "little")
    is_sound &= len(data) > FIXED_FIELDS.size
    if not is_sound and not partial:
        raise _unsound()
    reader = Reader(data, len(body)) if is_sound else PrefixReader(data)
    header, layout = _read_tables(reader, limits)
    if is_sound and reader.left:
        raise damaged("bytes follow the last tile" if reader.left > 0 else "it is cut short")
    missing = 0 if is_sound else _CHECKSUM_SIZE - reader.left
    if not is_sound and missing <= 0:
        raise damaged("it fails its checksum")
    parts = _read_parts(data, header, layout, limits, _FROM_VERSION)
    tiles = [
        _tile(data, head, tail, has_means=header.block > 1)
        for head, tail in zip(layout.heads, layout.tails, strict=True)
    ]
    if missing and Part.SKETCH in parts:
        tiles = _with_sketch(tiles, parts[Part.SKETCH])
    return Container(header, parts, tiles, missing)


def outline(file: IO[bytes], limits: Limits, partial: bool = False) -> Container:
    """It reads only the header, mode, depth and metadata, so it cannot check the checksum.

    There are no tiles, and other parts are empty.
    """
    view = FileView(file)
    _check_start(view)
    reader = (PrefixReader if partial else Reader)(view)
    header, layout = _read_tables(reader, limits)
    missing = _CHECKSUM_SIZE - reader.left
    if missing < 0 or (missing and not partial):
        raise _unsound()
    return Container(
        header, _read_parts(view, header, layout, limits, _DESCRIBING_PARTS), [], missing
    )


def _check_start(data: bytes | FileView) -> None:
    start = data[: len(MAGIC) + 1]
    if not start or not MAGIC.startswith(start[: len(MAGIC)]):
        raise TDNetError("this is not a .tdn file; make one with `tdnet encode`.")
    if len(start) > len(MAGIC) and start[-1] > DEEP_VERSION:
        raise TDNetError(
            f"the file has format version {start[-1]} and this TDNet reads up to {DEEP_VERSION}; "
            "upgrade tdnet."
        )


def _unsound() -> TDNetError:
    return TDNetError(
        "the .tdn file is damaged (it is cut short or fails its checksum); restore it from "
        "another copy, or decode what a cut file holds with --partial."
    )


def _read_tables(reader: Reader, limits: Limits) -> tuple[Header, _Layout]:
    """It leaves the reader where the checksum should be."""
    header = read_header(reader, limits)
    learned, side = header.learned(), STRIDE * TILE  # padding to whole blocks adds no tile
    count = -(-learned.width // side) * -(-learned.height // side)
    if header.version == 1:
        return header, _layout_in_turn(reader, count)
    return header, _layout_by_place(reader, count, has_means=header.block > 1)


def _part_entries(reader: Reader) -> Iterator[tuple[int, int, int]]:
    """It yields each part's kind, unpacked size and stored size."""
    previous = 0
    while kind := reader.varint():
        if kind <= previous:
            raise damaged("its parts are out of order")
        previous = kind
        yield kind, reader.varint(), reader.varint()


def _layout_in_turn(reader: Reader, tile_count: int) -> _Layout:
    """Version 1 has each part after its sizes, and then whole tiles."""
    parts = {kind: (size, reader.skip(stored)) for kind, size, stored in _part_entries(reader)}
    sizes = [reader.varint() for _ in range(tile_count)]
    return _Layout(parts, list(map(reader.skip, sizes)), [slice(0, 0)] * tile_count)


def _layout_by_place(reader: Reader, tile_count: int, has_means: bool) -> _Layout:
    """Later versions have all the sizes, and then the contents in their order of use."""
    entries = {kind: (size, stored) for kind, size, stored in _part_entries(reader)}
    sizes = [(reader.varint() if has_means else 0, reader.varint()) for _ in range(tile_count)]
    parts: dict[int, tuple[int, slice]] = {}

    def place(kinds: list[int]) -> None:
        for kind in kinds:
            parts[kind] = entries[kind][0], reader.skip(entries[kind][1])

    leading, between, trailing = _by_place(entries)
    place(leading)
    heads = [reader.skip(size) for size, _ in sizes]
    place(between)
    tails = [reader.skip(size) for _, size in sizes]
    place(trailing)
    return _Layout(parts, heads, tails)


def _is_cut(data: bytes | FileView, span: slice) -> bool:
    return bool(span.stop > len(data) and span.stop > span.start)


def _tile(data: bytes, head: slice, tail: slice, has_means: bool) -> bytes:
    if not _is_cut(data, head):
        if not _is_cut(data, tail):
            return TileStream(data[head] + data[tail], head.stop - head.start)
        if has_means:
            return MeansStream(data[head])
    return ABSENT


def _read_parts(
    data: bytes | FileView, header: Header, layout: _Layout, limits: Limits, wanted: Collection[int]
) -> dict[Part, Packed]:
    known: dict[Part, tuple[int, slice]] = {}
    for kind, (size, span) in layout.parts.items():
        if kind in _FROM_VERSION and header.version >= _FROM_VERSION[kind]:
            known[Part(kind)] = size, span
            if kind in _NOT_DEFLATED and size != span.stop - span.start:
                raise damaged("a part does not have its stated size")
        elif kind % 2 == 0:
            raise TDNetError(f"the file needs part {kind}, which this TDNet lacks; upgrade tdnet.")
    limits.check_metadata(sum(size for kind, (size, _) in known.items() if kind in METADATA_PARTS))
    parts = {}
    for kind, (size, span) in known.items():
        is_cut = _is_cut(data, span)
        if is_cut and kind in _LEADING_PARTS:
            raise NothingYetError
        if not (is_cut and kind % 2):
            parts[kind] = Packed(size, data[span] if kind in wanted else b"", is_cut)
    _check_layers(header, parts)
    return parts


def _with_sketch(tiles: Sequence[bytes], sketch: Packed) -> list[bytes]:
    """A sketch holds coarse means that stand in for those of the last tiles."""
    reader = Reader(sketch.data)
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
    alphas = parts.keys() & ALPHA_PARTS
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
